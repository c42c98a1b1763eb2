"""The simulated systems of `dynamics.py`."""
