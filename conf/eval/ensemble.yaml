# PGD goes first because it is quick. Each attack gets the images that those before it left.
defaults:
  - pgd
  - _self_

name: PGD, APGD, targeted APGD and Square
ensemble:
  attacks: [apgd, apgd_targeted, square]
  targets: ${by_scale:1,9,9}
  queries: ${by_scale:20,1000,5000}
  draws: 1
images: ${by_scale:10,${oc.select:data.eval_images,1000},null}
