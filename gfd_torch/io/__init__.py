"""Users' files: MATLAB, NumPy, PyTorch and HDF5. It serves the commands, and is not public."""
