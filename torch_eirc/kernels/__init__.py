"""The time loops: portable torch operations, and fused CPU kernels tested against them."""
