"""The fused time loops for GPUs, in Triton."""
