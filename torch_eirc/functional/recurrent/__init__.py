"""The equations of the block inside the trainable recurrent modules, and the LSTM's wiring."""
