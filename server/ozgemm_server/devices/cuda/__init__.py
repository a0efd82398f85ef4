"""The CUDA device. Its modules, except `source`, load CuPy."""
