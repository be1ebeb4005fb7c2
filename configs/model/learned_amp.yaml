# Twelve iterations of AMP, with their constants learned.
name: learned_amp
layers: 12
