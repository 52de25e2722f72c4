name: folder
_target_: torch_minimax.recipes.data.folder.load
root: null       # <class>/<image>, or train/<class>/<image> and test/<class>/<image>
size: null
channels: null
background: white
memory_gb: 2
epsilon: 0.03
positive: null
