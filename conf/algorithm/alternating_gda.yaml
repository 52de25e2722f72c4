name: alternating_gda
_target_: torch_minimax.AlternatingGDA
lr: null
dual_lr: null
dual_steps: 1
