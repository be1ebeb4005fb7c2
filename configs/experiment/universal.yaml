# @package _global_
# gfd fit: the shipped "universal" detector, on a mixture of small hexagonal networks.
# The shipped file is this run's export, saved again with max_loop_gain = 1.6.
defaults:
  - override /scenario: paper
  - override /model: universal
name: universal
patience: null
data:
  batch_size: 16
  steps_per_epoch: 400
  validation_blocks: 1280
  soft_labels: 0.25
optimiser:
  learning_rate: 6.0e-3
trainer:
  max_epochs: 20
  # Nearly every step is clipped, so that easy scenarios count as much as hard ones.
  gradient_clip_val: 0.01
# With a radius of 1, the paper's density of interferers is 10, and its noise power 0.1.
mixture:
  - weight: 5  # the paper's scenario at a quarter of its size
    scenario: {cell_radius: 1, num_devices: 120}
    vary:
      pilot_length: [6, 9, 12, 16]
      num_antennas: [4, 8, 20, 40, 60, 100, 200]
      activity.p: [0.025, 0.05, 0.08]
      interferer_density: [0.3, 1, 2.4, 4, 5.5]
      power_control: [0, 0, 0, 0.5]
  - weight: 1.5  # at half of it
    scenario: {cell_radius: 1, num_devices: 250}
    vary:
      pilot_length: [12, 20, 25]
      num_antennas: [10, 20, 40, 60, 100]
      activity.p: [0.02, 0.05, 0.08]
      interferer_density: [1, 2, 5, 8, 11]
  - weight: 0.5  # and whole
    scenario: {cell_radius: 1}
    vary:
      pilot_length: [24, 36, 48]
      num_antennas: [16, 48, 96]
      interferer_density: [3, 6, 12, 20]
  - weight: 7  # short pilots
    scenario: {cell_radius: 1, num_devices: 100}
    vary:
      pilot_length: [6, 7, 8, 8, 10, 12]
      num_antennas: [16, 32, 64, 64, 128]
      activity.p: [0.05, 0.1, 0.1, 0.15]
      interferer_density: [0, 0, 0, 0.25]
      noise_power: [0.01, 0.03, 0.1, 0.5]
      power_control: [1, 1, 1, 0.5]
  - weight: 3  # a lone cell, with few antennas or much noise
    scenario: {cell_radius: 1, num_devices: 160, interferer_density: 0}
    vary:
      pilot_length: [12, 16, 20]
      num_antennas: [2, 4, 8, 16, 32, 64]
      activity.p: [0.05, 0.1, 0.2]
      noise_power: [0.1, 1, 3, 10]
      power_control: [0, 0.5, 1]
      shadowing_db: [0, 6]
  - weight: 2  # seven APs
    scenario: {cell_radius: 1, num_devices: 20, activity: {p: 0.1}, interferer_density: 0.7, cooperative: true}
    vary:
      pilot_length: [4, 6, 10]
      num_antennas: [1, 2, 4, 16, 60]
      interferer_density: [0.3, 0.7, 1.2]
      noise_power: [0.1, 0.1, 1]
  - weight: 0.5  # devices that wake in pairs
    scenario: {cell_radius: 1, num_devices: 120, activity: {p: 0.08, correlation: 0.5}}
    vary:
      pilot_length: [6, 9, 12]
      num_antennas: [10, 30, 60]
      activity.correlation: [0.3, 0.6, 0.9]
      interferer_density: [1, 2.4, 5]
  - weight: 0.5  # or in groups
    scenario: {cell_radius: 1, num_devices: 120, activity: {p: 0.08, group_size: 2}}
    vary:
      pilot_length: [6, 9]
      num_antennas: [10, 30, 60]
      activity.group_size: [2, 3, 5]
      interferer_density: [2.4, 5]
