name: cifar10
_target_: torch_minimax.recipes.data.cifar.load
root: null       # torchvision's files or class folders; null: ~/.cache/torch_minimax, downloading if need be
epsilon: 8/255
preset: colour   # of adversarial_training
positive: 9      # the class that dro separates from the rest
