name: dna
_target_: torch_minimax.recipes.data.tabular.tables.load
root: null
path: dna.scale
test_path: dna.scale.t
positive: 1
