name: fast_extragradient
_target_: torch_minimax.FastExtraGradient
lr: null
dual_lr: null
rho: 0.0
