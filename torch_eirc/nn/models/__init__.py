"""A layer with a ridge readout: the computer, the classifier and the ensemble."""
