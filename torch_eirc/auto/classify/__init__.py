"""`auto_classify` and the estimators' method: a bank of reservoirs, and its readout."""
