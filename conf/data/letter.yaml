name: letter
_target_: torch_minimax.recipes.data.tabular.tables.load
root: null
path: letter.scale
test_path: null
positive: 26
