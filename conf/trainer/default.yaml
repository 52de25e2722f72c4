# Passed to lightning.Trainer; add others with +trainer.KEY=VALUE.
accelerator: auto
devices: 1
strategy: auto
precision: 32-true   # also auto: bf16-mixed where the hardware has it
accumulate_grad_batches: 1
gradient_clip_val: null
log_every_n_steps: 50
