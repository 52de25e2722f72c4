name: coin_betting
_target_: torch_minimax.CoinBetting
grad_bound: null
restart: null
