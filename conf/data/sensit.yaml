name: sensit
_target_: torch_minimax.recipes.data.tabular.tables.load
root: null
path: combined_scale
test_path: combined_scale.t
positive: 1
