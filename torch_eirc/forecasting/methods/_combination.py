"""Weights for rival forecasts of one series, from how each has done so far."""

from typing import NamedTuple

import numpy as np

from ..evaluation._history import TINY, History

HALF_PRIOR = 2.0  # a method's average with the first one is this much likelier than it alone


class Method(NamedTuple):
    """Forecasts (origins, reach), which are NaN before the method has any."""

    name: str
    forecasts: np.ndarray
    prior: float  # its weight before any evidence, where the default's is 1


def blend_weights(history: History, methods: list[Method]) -> np.ndarray:
    """(methods, origins, reach), summing to 1. Each rests on errors known at its origin.

    The first method is the default. Each other one is judged against it where both have
    forecasts, alone and averaged with it.
    """
    default = methods[0].forecasts
    others = np.stack([method.forecasts for method in methods[1:]])
    priors = np.array([method.prior for method in methods[1:]])
    candidates = np.concatenate([others, (others + default) / 2])
    priors = np.concatenate([priors, HALF_PRIOR * priors])

    errors = np.abs(candidates - history.truth)
    scored = history.scored & ~np.isnan(candidates)
    own, usual = np.where(scored, errors, 0), np.where(scored, np.abs(default - history.truth), 0)
    ratio = (history.so_far(own) + TINY) / (history.so_far(usual) + TINY)
    # This is the log of the likelihood ratio, if errors follow Laplace distributions.
    evidence = -history.so_far(scored) * history.independence * np.log(ratio)
    scores = np.log(priors)[:, None, None] + evidence
    scores[np.isnan(candidates)] = -np.inf

    best = scores.max(0).clip(min=0)
    alone, averaged = np.split(np.exp(scores - best), 2)
    weights = np.concatenate([[np.exp(-best) + averaged.sum(0) / 2], alone + averaged / 2])
    return weights / weights.sum(0)


def blended(methods: list[Method], weights: np.ndarray) -> np.ndarray:
    return np.einsum("moh,moh->oh", np.nan_to_num([each.forecasts for each in methods]), weights)
