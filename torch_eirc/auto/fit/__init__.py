"""`auto_fit`: a search over reservoir settings for an output at every step."""
