name: proximal_best_response
_target_: torch_minimax.ProximalBestResponse
constants: null
mode: practical
