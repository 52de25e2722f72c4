name: PGD
attack:
  _target_: torch_minimax.recipes.robust.accuracy.pgd
  steps: ${by_scale:5,50,100}
  restarts: 1
images: null   # attack a sample of so many test images; null: all
sweep_images: ${by_scale:50,500,10000}   # for the figure of accuracy against ε
