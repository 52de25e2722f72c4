# @package _global_
experiment: papers
description: Reproduce the five papers, and report which of their claims hold
recipe: torch_minimax.recipes.experiments.papers.run

paper: null
full: false
data:
  root: null
workers: null

always:   # Seeds cost these little, since they run as one batch.
  wgan_linear: [seeds=16]
  wgan_neural: [seeds=16]
# What keeps the bare command within a quarter of an hour on two cores. The games leave out only what no rule reads,
# so their verdicts are those of full=true. The experiments on images show their path, and decide nothing.
shorter:
  nonsmooth_game: ["method=[gda,coin_betting,coin_betting_restart]"]
  conditioning:
    - sweeps=[smoothness,coupling,concavity]
    - method=[proximal_best_response,foam,lifted_primal_dual]
  dro: [penalty_per_row=null, optimum=false]
  finite_max: [train_size=1500, epochs=1, seeds=1, test_size=200, sweep_images=50, held_out=64, curve_points=12]
  wgan_images: [train_size=4000, epochs=3, seeds=1, samples=1000, average=0.95, feature_epochs=2]
