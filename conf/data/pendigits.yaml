name: pendigits
_target_: torch_minimax.recipes.data.tabular.tables.load
root: null
path: pendigits
test_path: null
positive: 9
