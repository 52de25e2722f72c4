# Two of AutoAttack's four attacks, at about a tenth of its cost.
name: APGD-100 and Square
attack:
  _target_: torch_minimax.recipes.robust.accuracy.AutoAttack
  attacks: [apgd-ce, square]
  queries: ${by_scale:20,1000,1000}
images: ${by_scale:4,1000,null}
sweep_images: ${by_scale:50,500,10000}
