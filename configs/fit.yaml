# gfd fit, or python train/fit.py. docs/training.md explains training.
defaults:
  - own_data
  - _self_
  - scenario: paper
  - model: unrolled_cd
  - trainer: cpu
  - experiment: null
  - commands

name: ${model.name}  # names the run's folder, and its row in the closing table
output_dir: null  # where the run is kept and resumed; null is outputs/<name>-<hash of the config>
ckpt_path: null  # a checkpoint to go on from; null takes the folder's last, if it has one
seed: 0  # chooses the blocks and the first weights
precision: single  # of the blocks: single or double
patience: 5  # epochs without a better validation loss before it stops; null never stops early
test_blocks: 1000  # unseen blocks for the closing table; 0 leaves it out
# Scenarios to train on at random, each {weight: 1, scenario: {key: value}, vary: {key: [values]}}.
# The closing table stays on `scenario`.
mixture: []
loss: null  # your own, as mine.py:loss, which is given what it names; null is the cross-entropy
# Your own: torch.optim.AdamW, {_target_: torch.optim.SGD, momentum: 0.9}, or mine.py:make, which
# takes the parameters and may return a scheduler too. null is Adam, with a warm-up and a decay.
optimizer: null
callbacks: []  # Lightning's, each as mine.py:Name or {_target_: package.Name, key: value}

data:  # the blocks to train on
  batch_size: 16  # blocks in one step, for each process
  steps_per_epoch: 80  # steps between two validations
  validation_blocks: 512  # blocks on which the loss and the threshold are validated
  workers: 0  # processes that draw blocks in the background
  soft_labels: 0  # above 0, it trains on the probabilities of Gibbs with this effort

optimiser:  # the numbers of the optimiser and the loss
  learning_rate: 0.02  # the peak rate
  miss_weight: 2.0  # an active device's weight in the cross-entropy, against 1 for an idle one
