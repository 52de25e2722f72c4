name: protein
_target_: torch_minimax.recipes.data.tabular.tables.load
root: null
path: protein
test_path: protein.t
positive: 1
