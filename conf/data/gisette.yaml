name: gisette
_target_: torch_minimax.recipes.data.tabular.tables.load
root: null
path: gisette_scale
test_path: gisette_scale.t
positive: 1
