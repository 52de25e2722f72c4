# @package _global_
experiment: wgan_linear
description: Smoothed-AGDA, AGDA, Adam and RMSprop on a toy WGAN with a linear generator (Yang et al.)
recipe: torch_minimax.recipes.experiments.toy_wgan.run

generator: linear
iterations: ${by_scale:100,20000,20000}
seeds: ${by_scale:2,3,3}
batch_size: 100
penalty: 1.0e-3
lr: 0.1
dual_lr: 0.5
method: [smoothed_agda, alternating_gda, adam, rmsprop]
methods:       # the authors' settings; none is tuned here
  smoothed_agda: {lr: 0.1, dual_lr: 0.5, beta: 0.9, p: 10, dual_first: true}
  alternating_gda: {lr: 0.1, dual_lr: 0.5, dual_first: true}
  adam:
    algorithm: alternating_gda
    lr: 5.0e-4
    dual_lr: 5.0e-4
    dual_first: true
    base: {_target_: torch.optim.Adam, _partial_: true, betas: [0.5, 0.9]}
  rmsprop:
    algorithm: alternating_gda
    lr: 5.0e-4
    dual_lr: 5.0e-4
    dual_first: true
    base: {_target_: torch.optim.RMSprop, _partial_: true}
