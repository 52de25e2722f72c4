name: catalyst
_target_: torch_minimax.Catalyst
constants: null
mode: practical
inner: extragradient
