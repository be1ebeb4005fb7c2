# Another name for transformer.
defaults:
  - transformer
