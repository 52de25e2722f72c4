name: mirror_prox
_target_: torch_minimax.MirrorProx
constants: null
