name: cifar10
_target_: torch_minimax.recipes.data.cifar.load
root: null       # torchvision's files or class folders; null: ~/.cache/torch_minimax, downloading if need be
epsilon: 8/255
preset: colour
positive: 9
