# Arguments of lightning.Trainer. Add others with +trainer.<name>=.
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
max_epochs: 10
gradient_clip_val: 0.5
enable_progress_bar: true
