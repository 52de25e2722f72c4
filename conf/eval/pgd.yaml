name: PGD
attack:
  _target_: torch_minimax.recipes.robust.accuracy.pgd
  steps: ${by_scale:5,50,100}
  restarts: 1
images: null
sweep_images: ${by_scale:50,500,10000}
