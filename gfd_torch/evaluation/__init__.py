"""Monte Carlo comparisons. `gfd_torch.evaluation.metrics` is public; the rest serves the commands."""
