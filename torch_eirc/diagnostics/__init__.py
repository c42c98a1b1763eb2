"""Measurements of a reservoir's rates and weights."""

from ._health import HealthReport, check_health
from ._network import global_balance, local_balance, lyapunov_exponent, spectral_radius
from ._rates import mean_correlation, mean_rate, neuron_entropy, regime

__all__ = [
    "HealthReport",
    "check_health",
    "global_balance",
    "local_balance",
    "lyapunov_exponent",
    "mean_correlation",
    "mean_rate",
    "neuron_entropy",
    "regime",
    "spectral_radius",
]
