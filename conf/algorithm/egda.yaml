name: egda
_target_: torch_minimax.EGDA
lr: null
dual_lr: null
beta: 0.01
tau: 0.5
