name: auto
_target_: torch_minimax.Auto
memory: null
