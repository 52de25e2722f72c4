# Passed to lightning.Trainer; add others with +trainer.KEY=VALUE.
accelerator: auto
devices: 1
strategy: auto
precision: 32-true
accumulate_grad_batches: 1
gradient_clip_val: null
log_every_n_steps: 50
