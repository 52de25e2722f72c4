# @package _global_
defaults:
  - /data: fashion_sample
  - /trainer: default

experiment: finite_max
description: Robust training against one targeted attack per class (Liu et al., Figure 3)
recipe: torch_minimax.recipes.experiments.finite_max.run

# scale=paper has the released code's settings. An example costs it over 100 passes, so scale=cpu takes a
# smaller network, a subset, 3 attack steps and a larger lr. At that size it cannot learn at ε = 0.4, so it
# trains at the data set's ε, with a warm-up. All methods share these, and none is tuned.
model:
  _target_: torch_minimax.recipes.models.${by_scale:small,small,lenet}
train_size: ${by_scale:64,5120,null}
test_size: ${by_scale:20,500,null}
epochs: ${by_scale:2,6,100}
seeds: ${by_scale:1,2,3}
batch_size: 64
epsilon: ${by_scale:${data.epsilon},${data.epsilon},0.4}
epsilon_warmup: ${by_scale:0.0,0.33,0.0}
attack_steps: ${by_scale:1,3,11}
attack_step_size: ${by_scale:1.0,0.45,0.25}   # over the radius
lr: ${by_scale:3.0e-3,3.0e-3,5.0e-4}
lr_drop_at: ${by_scale:0.5,0.8,0.5}           # the share of training after which lr is a tenth
dual_lr: 0.5
base: {_target_: torch.optim.Adam, _partial_: true, fused: true}
channels_last: true
held_out: ${by_scale:16,256,1000}
eval_epsilons: [0.0, 0.1, 0.2, 0.3, 0.4]
eval_steps: ${by_scale:2,40,40}

method: [gda, mgda, smoothed_agda, egda, hard_max]
methods:
  smoothed_agda: {p: 0.2, beta: 0.8}
  egda: {linear_dual: true}
  hard_max: {algorithm: gda}   # each example's worst target: the exact inner maximum
