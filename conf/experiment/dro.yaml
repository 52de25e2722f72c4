# @package _global_
defaults:
  - /data: synthetic

experiment: dro
description: Coin betting against primal-dual gradient on robust hinge-loss classification (Liu and Orabona, Figure 2)
recipe: torch_minimax.recipes.experiments.dro.run

iterations: ${by_scale:30,1000,1000}
radius: 1.0e+5
rho: 1.0e-4
penalty: 1.0e-4
penalty_per_row: 1.0

# With G the largest row norm, lr = 2r/(G √T) and dual_lr = s·log(n)/√T. The paper's baseline has r = radius
# and s = 1/G_p, with G_p = 1 + radius·G + λ. A method with open step sizes gets the r and s with the lowest training
# objective.
grid:
  r: ${by_scale:[10],[0.1,1,10,100],[0.01,0.1,1,10,100,1000]}
  s: ${by_scale:[1],[0.1,1],[0.01,0.1,1,10]}
gap_iterations: ${by_scale:20,300,3000}
optimum: true

method: [gda_paper, gda, coin_betting, coin_betting_adaptive]
methods:
  gda_paper: {algorithm: gda, paper_steps: true}
  coin_betting: {paper_steps: true}                   # gradients scaled by G
  coin_betting_adaptive: {algorithm: coin_betting}    # scaled by the largest seen
