"""Forecasts from rolling origins: their errors, naive baselines and prediction intervals."""
