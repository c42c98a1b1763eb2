"""Monthly series that the tests of `forecast` share."""

import functools

import numpy as np
import pandas as pd

from torch_eirc import forecast
from torch_eirc.forecasting._forecast import COLUMNS


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def sales(steps):
    return (100 + 2 * steps) * (1 + 0.3 * np.sin(steps * np.pi / 6) + 0.2 * (steps % 12 == 11))


MONTHS = pd.date_range("2015", periods=63, freq="MS")
A, B = sales(np.arange(60)) + noise(60), 20 + noise(60, seed=1).cumsum() / 4
LONG = pd.DataFrame(
    {"unique_id": np.repeat(["a", "b"], 60), "ds": np.tile(MONTHS[:60], 2), "y": np.r_[A, B]}
)


@functools.cache
def both():
    return forecast([A, B], 3, season=12)[COLUMNS].to_numpy()
