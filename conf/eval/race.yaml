# PGD goes first, since the summary has its figure too. The race gets the images that it leaves.
defaults:
  - pgd
  - _self_

name: PGD and the race
ensemble:
  attacks: [race]
  targets: ${by_scale:1,9,9}
  queries: ${by_scale:20,5000,5000}
  draws: 1
# The figure of accuracy against epsilon takes a race at each of its radii.
sweep_images: ${by_scale:50,200,10000}
