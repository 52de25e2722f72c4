name: optimistic_gda
_target_: torch_minimax.OptimisticGDA
lr: null
dual_lr: null
