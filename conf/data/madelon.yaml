name: madelon
_target_: torch_minimax.recipes.data.tabular.tables.load
root: null
path: madelon
test_path: madelon.t
positive: 1
