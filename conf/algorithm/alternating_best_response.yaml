name: alternating_best_response
_target_: torch_minimax.AlternatingBestResponse
constants: null
mode: practical
