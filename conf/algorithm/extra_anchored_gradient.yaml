name: extra_anchored_gradient
_target_: torch_minimax.ExtraAnchoredGradient
lr: null
dual_lr: null
