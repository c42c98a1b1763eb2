"""The loops of a stream: one step of a model, and recursive least squares."""
