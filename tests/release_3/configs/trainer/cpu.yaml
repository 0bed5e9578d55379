# Arguments of lightning.Trainer. Add any other with a plus: +trainer.max_time=00:01:00:00
max_epochs: 50
accelerator: cpu
devices: 1
strategy: auto
precision: 32-true
gradient_clip_val: null
enable_progress_bar: true
