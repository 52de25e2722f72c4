# @package _global_
defaults:
  - _self_
  - /data: null
  - /model: null
  - /eval: ensemble

experiment: evaluate
description: Evaluate the robustness of a run's classifiers, your own weights or a pretrained model
recipe: torch_minimax.recipes.experiments.evaluate.run

run: null       # a run's folder, which also gives data, epsilon and norm unless you do
method: null    # which of its models; null: all
data:
  root: null    # where the run's data is now, if it has moved

pretrained: null   # or timm/NAME, torchvision/NAME, or a Hugging Face model's name or folder
model:
  _target_: null   # or your own network...
weights: null      # ...and its state dict, or a checkpoint that holds it
weights_key: null  # which entry, if the checkpoint holds the model more than once
mean: null         # if it expects normalised inputs: a number, or one for each channel
std: null
outputs: null      # for a single output: binary_logits or binary_probabilities, if that is not clear

split: null     # such as test, val, train or a run's held_out; null: the run's test images, or the first of test, val, dev
classes: null   # the outputs' names in order, {class: output, ...}, or a file of either

epsilon: null   # in pixels; null: the run's, or else the data set's
norm: null      # linf or l2
test_size: ${by_scale:100,null,null}
device: auto
