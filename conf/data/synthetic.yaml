# Generated rows, unless path names a LIBSVM or CSV file.
name: synthetic
_target_: torch_minimax.recipes.data.tabular.tables.load
root: null
path: null
test_path: null
positive: null
label_column: null
drop_columns: null
header: null
decimal: null
encoding: null
