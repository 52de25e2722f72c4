defaults:
  - _self_
  - scale: cpu
  - experiment: adversarial_training
  - algorithm: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# What each key means is in recipes/schemas/, and in the manual's reference.
seed: 0
out_dir: null
resume: false
overwrite: false
redraw: false
progress: true
deterministic: false

hydra:
  run:
    dir: .
  output_subdir: null
  sweep:
    dir: ${sweep_dir:${out_dir},runs/${experiment}/${now:%Y-%m-%d_%H-%M-%S}}
    subdir: ${hydra.job.num}
  callbacks:
    plan:
      _target_: torch_minimax.recipes.runtime.sweeps.Plan
  help:
    app_name: torch-minimax
    template: |
      Usage: torch-minimax [experiment=NAME] [key=value ...]

      Experiments:
      ${experiment_lines:}

      Every experiment takes seed=N, out_dir=DIR and scale=smoke|cpu|paper. method=NAME or
      'method=[A,B]' picks what to run, and algorithm=NAME adds any algorithm to a comparison.

      Choices (group=option):
      $APP_CONFIG_GROUPS
      --cfg job prints the chosen experiment's keys, and -m sweeps over comma-separated values.
