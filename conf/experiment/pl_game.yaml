# @package _global_
experiment: pl_game
description: GDA, EG, FEG and EGDA on a nonconvex-nonconcave game (Liu et al., Figure 1)
recipe: torch_minimax.recipes.experiments.smooth_toys.run

problem:
  _target_: torch_minimax.problems.pl_game
  start: [1.0, 1.0]   # the paper gives neither a start nor step sizes
method: [gda, extragradient, fast_extragradient, egda]
methods: {}
iterations: ${by_scale:40,300,1000}
target: 1.0e-12
# Every method gets the best pair of step sizes from the same grid, geometric from low to high.
grid: {low: 0.001, high: 3.0, size: "${by_scale:3,15,29}"}
same_step_as: egda   # the paper compares methods at the same step size
