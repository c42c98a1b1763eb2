"""Ways to run stored reservoirs: without the dispatcher, in chunks, and over several ranks."""
