name: extragradient_plus
_target_: torch_minimax.ExtraGradientPlus
lr: null
dual_lr: null
lookahead: 2.0
