name: foam
_target_: torch_minimax.FOAM
constants: null
mode: practical
