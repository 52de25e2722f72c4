name: smoothed_agda
_target_: torch_minimax.SmoothedAGDA
lr: null
dual_lr: null
p: 1.0
beta: 0.5
