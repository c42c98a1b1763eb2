"""What modules store: buffers, versioned `state_dict`s, and the checks on loading them."""
