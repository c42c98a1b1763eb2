"""Users' data in any container as checked tensors: arrays, batches, columns and class labels."""
