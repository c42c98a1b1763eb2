"""The loops of a trainable recurrent block, forward and backward."""
