"""The ways to wire a reservoir. Draws are NumPy float64, so no device or dtype changes them."""
