"""Trainable recurrent modules with the call shape of torch's own, and their parts."""
