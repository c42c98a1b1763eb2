"""The parts of `rnn.py`."""
