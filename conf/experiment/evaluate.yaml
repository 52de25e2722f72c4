# @package _global_
defaults:
  - _self_
  - /data: null
  - /model: null
  - /eval: ensemble

experiment: evaluate
description: Evaluate the robustness of a run's classifiers, or of your own weights
recipe: torch_minimax.recipes.experiments.evaluate.run

run: null       # a run's folder, which also gives data, epsilon and norm unless you do
method: null    # which of its models; null: all
data:
  root: null    # where the run's data is now, if it has moved

model:
  _target_: null   # or your own network...
weights: null      # ...and its state dict, or a checkpoint that holds it
mean: null         # if it expects normalised inputs: a number, or one for each channel
std: null

epsilon: null   # in pixels; null: the run's, or else the data set's
norm: null      # linf or l2
test_size: ${by_scale:100,null,null}
device: auto
