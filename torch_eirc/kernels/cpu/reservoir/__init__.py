"""The loops of one reservoir: run, backward, adapt and forecast, and their cached layouts."""
