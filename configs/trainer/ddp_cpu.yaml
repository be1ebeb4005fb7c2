# Two CPU processes, in parallel.
defaults:
  - cpu
  - _self_
devices: 2
strategy: ddp
