name: extragradient
_target_: torch_minimax.ExtraGradient
lr: null
dual_lr: null
