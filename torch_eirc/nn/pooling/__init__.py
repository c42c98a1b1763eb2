"""One answer for each sequence, from the pooled statistics of a bank of reservoirs."""
