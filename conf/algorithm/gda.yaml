name: gda
_target_: torch_minimax.GDA
lr: null
dual_lr: null
