# Any other set in MNIST's file format, such as EMNIST or KMNIST.
name: idx
_target_: torch_minimax.recipes.data.idx.load_any
root: null
prefix: null
epsilon: 0.1
positive: null
