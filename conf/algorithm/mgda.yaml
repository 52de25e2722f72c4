name: mgda
_target_: torch_minimax.AlternatingGDA
lr: null
dual_lr: null
dual_steps: 5
dual_first: true
