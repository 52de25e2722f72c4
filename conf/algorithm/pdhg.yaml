name: pdhg
_target_: torch_minimax.PrimalDualHybridGradient
constants: null
