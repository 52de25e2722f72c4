defaults:
  - _self_
  - scale: cpu
  - experiment: adversarial_training
  - algorithm: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
out_dir: null      # null: runs/<experiment>/<time>. Job N of a sweep gets the subfolder N.
resume: false      # go on from the checkpoints in out_dir, or in the latest run if out_dir is null
overwrite: false   # replace the run that out_dir holds
redraw: false      # only draw the figures in out_dir again, from their CSV files
progress: true
deterministic: false   # use only kernels that repeat exactly; slower on a GPU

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
