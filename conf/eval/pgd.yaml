name: PGD
attack:
  _target_: torch_minimax.recipes.robust.accuracy.pgd
  steps: ${by_scale:5,50,100}
  restarts: 1
images: null
# The figure of accuracy against epsilon takes a race at each of its radii.
sweep_images: ${by_scale:50,200,10000}
