"""numba kernels: plain arrays in and out, no units and no astropy."""
