# @package _global_
experiment: softplus_game
description: GDA, EAG and EGDA on a convex-concave game, with trajectories (Liu et al., Figure 2)
recipe: torch_minimax.recipes.experiments.smooth_toys.run

problem:
  _target_: torch_minimax.problems.softplus_game
  start: [1.0, 1.0]   # the paper gives neither a start nor step sizes
method: [gda, extra_anchored_gradient, egda, alternating_gda, extragradient]   # the last two are not in the paper
methods: {}
iterations: ${by_scale:40,1000,5000}
target: 1.0e-12
# Every method gets the best pair of step sizes from the same grid, geometric from low to high.
grid: {low: 0.001, high: 3.0, size: "${by_scale:3,15,29}"}
same_step_as: egda   # the paper compares methods at the same step size
