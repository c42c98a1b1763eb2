"""`Stream`: prediction and online learning, one step at a time."""
