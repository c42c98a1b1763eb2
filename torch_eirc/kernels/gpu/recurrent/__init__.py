"""The block of `EIReservoirLSTM` on a GPU: its Triton kernels, their launches, and their trial."""
