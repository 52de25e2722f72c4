name: npz
_target_: torch_minimax.recipes.data.npz.load
path: null          # holds x_train and y_train, x_test and y_test, or both; or x and y
root: null
range: null         # null: [0, 255] for integers and [0, 1] for floats; it is mapped to [0, 1]
num_classes: null   # null: the largest training label plus one
layout: null        # nchw or nhwc, if the shape leaves it open
epsilon: 0.03
positive: null
