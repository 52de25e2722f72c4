name: npz
_target_: torch_minimax.recipes.data.npz.load
path: null          # holds x_train and y_train, x_test and y_test, or both; or x and y
root: null
range: null
num_classes: null
layout: null
epsilon: 0.03
positive: null
