"""`RidgeReadout`, what its fit assumed, and the scaling of the data around it."""
