"""A block of the trainable recurrent modules as one step of autograd, and as one operator."""
