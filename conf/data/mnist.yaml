name: mnist
_target_: torch_minimax.recipes.data.idx.load
dataset: MNIST
root: null    # null: ~/.cache/torch_minimax, downloading if need be
epsilon: 0.3
preset: digits
positive: 9
