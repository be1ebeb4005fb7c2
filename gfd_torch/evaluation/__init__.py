"""Monte Carlo comparisons. Only `metrics` is public; the rest serves the commands."""
