# @package _global_
defaults:
  - /data: fashion_sample
  - /model: deep
  - /trainer: default
  - /eval: pgd

experiment: adversarial_training
description: Train a robust classifier as a single-loop game (the default)
recipe: torch_minimax.recipes.experiments.adversarial_training.run

method: single_loop    # single_loop, pgd, fgsm or natural, or a list of them
baselines: [natural]   # trained as well, for comparison
epsilon: ${oc.select:data.epsilon,0.1}
norm: linf             # or l2

# Chosen for single_loop on MNIST training images that were held out.
epochs: ${by_scale:2,15,100}
batch_size: 100        # over all devices together
lr: 4.0e-3             # Adam's rises linearly to this, then falls to 0
lr_peak: 0.2           # the share of training at which it peaks
epsilon_warmup: 0.25   # the share of training over which the radius rises from 0
train_radius: 1.1      # the training radius over epsilon
channels_last: true

single_loop:
  step: 0.4            # the adversary's step over epsilon
  dual_steps: 1
  reset: 0.05          # the chance that a visit redraws an example's perturbation
  table_dtype: float32
  table_on_host: false
pgd:
  steps: 10

train_size: ${by_scale:400,null,null}   # null: all
test_size: ${by_scale:100,null,null}
held_out: ${by_scale:50,500,1000}       # training images kept back to watch for a collapse
watch_steps: ${by_scale:3,10,20}        # PGD steps of that watch
