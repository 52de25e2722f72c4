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
