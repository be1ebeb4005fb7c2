"""Vector primitives for compiled CPU code, and how that code is compiled. They need numba."""
