name: dual_extrapolation
_target_: torch_minimax.DualExtrapolation
lr: null
dual_lr: null
mu: 0.0
