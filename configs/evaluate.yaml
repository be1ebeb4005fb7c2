# gfd evaluate, or python train/evaluate.py. Its --help shows the comments below.
defaults:
  - own_data
  - _self_
  - scenario: paper
  - experiment: null
  - commands

name: comparison  # the start of the default folder's name
output_dir: null  # the folder for the results; null means outputs/<name>-<hash of the config>
# errors compares detectors; interference measures the simulated interference instead
measure: errors
# names that `gfd detectors` lists, mine.py:function, trained files or files of scores. A name
# ending in _coop uses seven access points (APs), and {name:amp,damping:0.3} passes options
detectors: [covariance_ml, joint_ml, joint_map, joint_ml_coop, joint_map_coop]
extra_detectors: []  # added to an experiment's own detectors, such as your trained files
realizations: null  # how many blocks to score at each point; null means 2,000, or 80% of a file's
# the most blocks for a _coop detector in a one-AP scenario, as those are slower
cooperative_realizations: 300
target_errors: null  # stop a point early, once every detector has made this many errors
budget:  # further ways to stop early; the column `stopped` says which applied
  each: false  # true stops each detector as soon as it has made target_errors
  seconds: null  # a time limit for each point
  floor: null  # an error probability below which a detector skips the rest of the sweep
rare: false  # true draws hard blocks more often and weights them, to measure very rare errors
# extra blocks, as a share of those scored, on which the threshold of held_out_error is chosen
tuning_share: 0.25
false_alarm_rate: 1.0e-3  # the false-alarm rate at which miss_at_target is measured
channels: false  # true also estimates the channels, and reports their normalised error (NMSE)
measures: null  # your own, as [mine.py:function,...] or measures.NAME=mine.py:function
genie: true  # false leaves out the genie, which is told all but the device that it decides on
seed: 0  # the same seed gives the same blocks
batch_size: null  # how many blocks are detected at once; null means 64, or 128 if they are small
device: cpu  # where to compute: cpu, cuda or cuda:1
precision: double  # of the blocks: double or single

# repeats the comparison at every combination of some keys' values. Give each as sweep.KEY=[...],
# where KEY is one of the scenario's, `iterations`, or a detector's label and option, as ep.damping
sweep:
  field: null  # another way to give the first key, such as pilot_length or activity.p
  values: []  # its values, such as [20,40,60]
  together: []  # swept keys that move together, such as [num_devices,activity.count]
  only: {}  # runs a slow detector at fewer values, as in +sweep.only.ep=[40]
# several sweeps instead of one, as [{field:...,values:[...]},...]. Each is a study of its own, and
# one figure shows them all
sweeps: []
