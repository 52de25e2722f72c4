name: fashion_mnist
_target_: torch_minimax.recipes.data.idx.load
dataset: FashionMNIST
root: null    # null: ~/.cache/torch_minimax, downloading if need be
epsilon: 0.1
preset: fashion
positive: 9
