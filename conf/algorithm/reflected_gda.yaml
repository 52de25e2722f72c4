name: reflected_gda
_target_: torch_minimax.ReflectedGDA
lr: null
dual_lr: null
