# @package _global_
experiment: wgan_neural
description: Smoothed-AGDA, AGDA, Adam and RMSprop on a toy WGAN with a neural generator (Yang et al.)
recipe: torch_minimax.recipes.experiments.toy_wgan.run

generator: neural
iterations: ${by_scale:100,50000,50000}
seeds: ${by_scale:2,3,3}
batch_size: 100
penalty: 1.0e-3
lr: 0.1
dual_lr: 0.5
method: [smoothed_agda, alternating_gda, adam, rmsprop]
methods:       # the authors' settings; none is tuned here
  smoothed_agda: {lr: 0.1, dual_lr: 0.1, beta: 0.5, p: 10, dual_first: true}
  alternating_gda: {lr: 0.1, dual_lr: 0.5, dual_first: true}
  adam:
    algorithm: alternating_gda
    lr: 1.0e-3
    dual_lr: 1.0e-3
    dual_first: true
    base: {_target_: torch.optim.Adam, _partial_: true, betas: [0.5, 0.9]}
  rmsprop:
    algorithm: alternating_gda
    lr: 1.0e-3
    dual_lr: 1.0e-3
    dual_first: true
    base: {_target_: torch.optim.RMSprop, _partial_: true}
