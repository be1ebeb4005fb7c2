# Every GPU of the machine, in parallel.
defaults:
  - gpu
  - _self_
devices: auto
strategy: ddp
