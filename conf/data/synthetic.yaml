# Generated rows, unless path names a LIBSVM or CSV file.
name: synthetic
_target_: torch_minimax.recipes.data.tabular.tables.load
root: null
path: null
test_path: null      # null: a fifth of the rows is held out
positive: null       # the label, or list of labels, that counts as +1; null: the larger of two
label_column: null   # CSV: a name or a position from 0; -1 is the last
drop_columns: null   # CSV: names or positions of ids and comments
header: null         # CSV: whether the first line names the columns
decimal: null        # CSV: "." or ","
encoding: null       # for a file that is neither UTF-8 nor marked UTF-16
