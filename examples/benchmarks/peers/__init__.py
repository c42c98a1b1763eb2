"""The libraries that `speed.py` times."""
