"""Recursive least squares: a ridge solution that follows its samples one step at a time.

It is the solution of `functional/ridge/`, whose ridge does not fade with the samples. Fading the
factor fades the ridge too, so each step gives a few diagonal entries theirs back, in turn.
"""

import math

import numpy as np
import torch

from ....functional.ridge._normal_equations import ldl_factor
from ....functional.ridge._statistics import Statistics, uncentred
from .._ellpack import Array, rounded_up
from .._memory import aligned_zeros
from .._simd import LINE_BYTES
from ._rls_loops import Factor, Moments, centre, rotate_in, solve_factor, top_up

_LINE = LINE_BYTES // 8
_FADING_BETWEEN_TOP_UPS = 0.2  # in logs; more means fewer top-ups, and more refinements
_TOLERANCE = 1e-7  # on the error of an output for a familiar sample, in its target's deviations


class RecursiveLeastSquares:
    """Continues from `statistics` of `features` and `outputs`, or from no samples."""

    def __init__(
        self, statistics: Statistics | None, features: int, outputs: int, ridge: float, bias: bool
    ) -> None:
        self.ridge, self._centred = ridge, bias
        at = rounded_up(features, _LINE)
        width = at + rounded_up(outputs, _LINE)
        self._features, self._targets = slice(features), slice(at, at + outputs)
        self._moments = self._first_moments(statistics, outputs, width)
        self._factor = self._first_factor(statistics, features, width)
        self._weight, self._scratch = (_zeros(outputs, at) for _ in range(2))
        self._pending, self._shares, self._next = _zeros(0, width), np.zeros(0), 0
        self._summary = statistics

    def _first_moments(self, statistics: Statistics | None, outputs: int, width: int) -> Moments:
        mean = np.zeros(width)
        if statistics is None:
            ends = np.full(outputs, math.inf), np.full(outputs, -math.inf)
            return Moments(np.zeros(1), mean, np.zeros(outputs), *ends)
        count, *means, _, _, square, low, high = (part.cpu().numpy().copy() for part in statistics)
        mean[self._features], mean[self._targets] = means
        return Moments(count.reshape(1), mean, square, low, high)

    def _first_factor(self, statistics: Statistics | None, size: int, width: int) -> Factor:
        if statistics is None:
            gram, cross = torch.zeros(size, size), torch.zeros(size, len(self._moments.low))
        else:
            sums = statistics if self._centred else uncentred(statistics)
            gram, cross = sums.gram, sums.cross
        upper, pivots, rotated, self._penalty = ldl_factor(gram.cpu(), cross.cpu(), self.ridge)
        whole = np.zeros((size, width))
        whole[:, self._features], whole[:, self._targets] = upper.triu(1).numpy(), rotated.numpy()
        stored = _stored(size, width)
        lengths = stored.sum(1)
        rows = aligned_zeros(lengths.sum(), np.float64)
        rows[:] = whole[stored]
        starts, penalties = lengths.cumsum() - width, np.full(size, self._penalty)
        return Factor(rows, starts, pivots.numpy(), penalties, width, self._targets.start)

    @property
    def count(self) -> float:
        return float(self._moments.samples[0])

    def learn(self, features: Array, targets: Array, forgetting: float) -> None:
        """Fade the earlier samples, add these, which are (B, N) and (B, O), and solve."""
        factor, moments, batch = self._factor, self._moments, len(features)
        size, fading = len(factor.pivots), -math.log(forgetting)
        raised = min(math.ceil(size * fading / _FADING_BETWEEN_TOP_UPS), size)
        if len(self._shares) != batch + raised:
            self._pending, self._shares = (
                _zeros(batch + raised, factor.width),
                np.zeros(batch + raised),
            )
        pending, shares, self._summary = self._pending, self._shares, None
        pending[:] = 0
        pending[:batch, self._features], pending[:batch, self._targets] = features, targets
        if raised:
            for part in (factor.pivots, factor.penalties, moments.samples, moments.square):
                part *= forgetting
            # So high that a penalty is as long above the ridge as below it.
            level = self._penalty * math.exp(fading * (size / raised - 1) / 2)
            top_up(factor, pending[batch:], shares[batch:], self._next, level)
            self._next = (self._next + raised) % size
        centre(moments, pending[:batch], shares, factor.targets, self._centred)
        rotate_in(factor, pending, shares)
        allowed = moments.square * (_TOLERANCE**2 / moments.samples[0])
        solve_factor(factor, self._penalty, self._weight, self._scratch, allowed)

    def solution(self, dtype: type) -> tuple[Array, Array]:
        """New arrays of weights (O, N), and of the intercepts that suit them as rounded."""
        weight: Array = self._weight[:, self._features].astype(dtype)
        mean = self._moments.mean
        offset = np.einsum("oi,i->o", weight, mean[self._features])  # BLAS's threads would spin
        return weight, (mean[self._targets] - offset).astype(dtype)

    def statistics(self) -> Statistics | None:
        """The sums over the samples so far. It costs O(N³), once after each change."""
        if self._summary is None and self.count:
            with torch.inference_mode(False):
                self._summary = self._sums()
        return self._summary

    def _sums(self) -> Statistics:
        rows, _, pivots, penalties, width, _ = self._factor
        whole = np.zeros((len(pivots), width))
        whole[_stored(len(pivots), width)] = rows
        np.fill_diagonal(whole, 1)
        scaled = torch.from_numpy(whole * np.sqrt(pivots)[:, None])
        products = scaled[:, self._features].T @ scaled
        gram = products[:, self._features] - torch.from_numpy(np.diag(penalties))
        cross = products[:, self._targets].clone()
        count, mean, *rest = (torch.from_numpy(part.copy()) for part in self._moments)
        x, y = mean[self._features].clone(), mean[self._targets].clone()
        if not self._centred:
            gram, cross = gram - count * x.outer(x), cross - count * x.outer(y)
        return Statistics(count[0], x, y, gram, cross, *rest)


def _zeros(rows: int, width: int) -> Array:
    return aligned_zeros(rows * width, np.float64).reshape(rows, width)


def _stored(size: int, width: int) -> Array:
    """Which entries of whole rows a `Factor` keeps."""
    return np.arange(width) >= (np.arange(size) // _LINE * _LINE)[:, None]
