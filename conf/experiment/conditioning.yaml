# @package _global_
experiment: conditioning
description: Closure calls against each condition number, beside the predicted slopes and the lower bound
recipe: torch_minimax.recipes.experiments.conditioning.run

sweeps: [smoothness, coupling, concavity, least_squares, policy_evaluation]
points: ${by_scale:2,4,7}
reach: ${by_scale:0.3,1.0,1.5}
size: ${by_scale:4,100,500}
seeds: ${by_scale:1,4,5}
tolerance: ${by_scale:1.0e-2,1.0e-6,1.0e-6}
max_evals: ${by_scale:500,100000,2000000}
lr_times_lipschitz: 0.9
method: [extragradient, mirror_prox, catalyst, proximal_best_response, foam, lifted_primal_dual, auto]
methods: {}
