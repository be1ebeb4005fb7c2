# One CPU process. Add any other argument of lightning.Trainer with +trainer.<name>=.
accelerator: cpu  # what to train on: cpu or cuda
devices: 1  # how many GPUs, or CPU processes, on each machine; auto takes every GPU
num_nodes: 1  # how many machines
strategy: auto  # how they share the work: auto, or ddp for data-parallel training
max_epochs: 10  # the most epochs to train for; raise it to train a finished run further
gradient_clip_val: 0.5  # a gradient whose norm is larger is scaled down to this
enable_progress_bar: true  # false hides the progress bar
