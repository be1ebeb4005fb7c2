name: learned_amp
layers: 12
