name: fashion_sample
_target_: torch_minimax.recipes.data.npz.fashion_sample
root: null
epsilon: 0.1
preset: ${by_scale:generic,sample,sample}
eval_images: 300   # for the ensemble, so that a first run is short
positive: 9
