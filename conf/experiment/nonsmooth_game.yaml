# @package _global_
experiment: nonsmooth_game
description: Coin betting against tuned GDA on a nonsmooth game (Liu and Orabona, Figure 1)
recipe: torch_minimax.recipes.experiments.nonsmooth_game.run

rho: 0.5
starts: [0.1, 0.05]
iterations: ${by_scale:200,200000,200000}
grad_bound: 2.0
step_constants: [0.1, 0.2, 0.5, 1, 2, 5]
method: [gda, coin_betting, coin_betting_restart, coin_betting_doubling]
methods:
  coin_betting_restart: {algorithm: coin_betting, restart: 50, restart_growth: 1.0e+4}   # the paper's schedule
  coin_betting_doubling: {algorithm: coin_betting, restart: 50}
