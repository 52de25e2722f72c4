name: lifted_primal_dual
_target_: torch_minimax.LiftedPrimalDual
constants: null
smoothing: 0.0
