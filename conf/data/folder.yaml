name: folder
_target_: torch_minimax.recipes.data.folder.load
root: null       # <class>/<image>, or train/<class>/<image> and test/<class>/<image>
size: null       # resize to this side, or to [height, width]
channels: null   # 1 or 3; null: 1 if every image is grey
background: white   # the colour behind transparent pixels
memory_gb: 2     # more pixels than this are streamed from a temporary file
epsilon: 0.03
positive: null
