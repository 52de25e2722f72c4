name: lookahead
_target_: torch_minimax.GDA
lr: null
dual_lr: null
wrapper:
  _target_: torch_minimax.Lookahead
  k: 5
  alpha: 0.5
