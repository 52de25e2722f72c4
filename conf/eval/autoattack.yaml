name: AutoAttack
attack:
  _target_: torch_minimax.recipes.robust.accuracy.AutoAttack
  queries: ${by_scale:20,5000,5000}
images: ${by_scale:4,1000,null}
sweep_images: ${by_scale:50,500,10000}
