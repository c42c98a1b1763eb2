"""The fused CPU back end, compiled by Numba: shared parts here, and a folder for each loop."""
