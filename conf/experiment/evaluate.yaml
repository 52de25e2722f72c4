# @package _global_
defaults:
  - _self_
  - /data: null
  - /model: null
  - /eval: race

experiment: evaluate
description: Evaluate the robustness of a run's classifiers, your own weights or a pretrained model
recipe: torch_minimax.recipes.experiments.evaluate.run

run: null
method: null
data:
  root: null

pretrained: null
model:
  _target_: null
weights: null
weights_key: null
mean: null
std: null
outputs: null

split: null
classes: null

epsilon: null
norm: null
test_size: ${by_scale:100,null,null}
device: auto
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
