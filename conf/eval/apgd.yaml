# The two attacks of AutoAttack that find nearly all that it finds, unless the model hides its gradients.
name: APGD and targeted APGD
attack:
  _target_: torch_minimax.recipes.robust.accuracy.AutoAttack
  attacks: [apgd-ce, apgd-t]
images: ${by_scale:4,1000,null}
sweep_images: ${by_scale:50,500,10000}
