# @package _global_
defaults:
  - /data: fashion_sample
  - /trainer: default

experiment: wgan_images
description: A small WGAN-GP on images with Adam, ExtraAdam, optimistic Adam and smoothed Adam
recipe: torch_minimax.recipes.experiments.wgan_images.run

# Our choices. All methods share them, and none is tuned.
epochs: ${by_scale:1,8,100}
seeds: ${by_scale:1,2,3}
train_size: ${by_scale:256,32000,null}
batch_size: 64
latent_size: 64
width: ${by_scale:32,256,1024}
gradient_penalty: 10.0
lr: 3.0e-4
dual_lr: 6.0e-4
base: {_target_: torch.optim.Adam, _partial_: true, betas: [0.5, 0.9], fused: true}
judge_epochs: ${by_scale:1,3,10}   # of the classifier whose features the Fréchet distance uses
samples: ${by_scale:200,5000,10000}

method: [adam, extra_adam, optimistic_adam, smoothed_adam]
methods:
  adam: {algorithm: alternating_gda, dual_first: true}
  extra_adam: {algorithm: extragradient}
  optimistic_adam: {algorithm: optimistic_gda}
  smoothed_adam: {algorithm: smoothed_agda, p: 0.2, beta: 0.8, dual_first: true}
