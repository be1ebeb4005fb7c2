"""AMP and EP compiled for the CPU. Importing its modules imports numba."""
