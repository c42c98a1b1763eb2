"""A recurrent block on a GPU: its Triton kernels, their launches, and their trial."""
