"""The sampler compiled for the CPU. Importing its modules imports numba."""
