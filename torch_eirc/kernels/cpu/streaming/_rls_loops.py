"""The loops that keep a ridge solution current, at O(N²) for each sample.

The penalised Gram matrix is held as U' diag(pivots) U, with U unit upper triangular. A sample
enters by Gentleman's rotations, which only ever add to a pivot. So unlike the usual update of an
inverse, this cannot lose definiteness. Each row of U ends with its entries of the rotated targets.
"""

from typing import NamedTuple

from .._ellpack import Array
from .._jit import loop, part
from .._simd import fma, lane_sum, line_width, load_line, store, zero_line

_MOST_REFINEMENTS = 60


class Factor(NamedTuple):
    rows: Array  # flat; each begins at the line that holds its diagonal, with zeros up to that
    starts: Array  # entry (j, k) is at starts[j] + k
    pivots: Array
    penalties: Array  # what the ridge has put on each diagonal entry
    width: int  # of a whole row: the features in whole lines, then the targets in whole lines
    targets: int  # where those begin


class Moments(NamedTuple):
    samples: Array  # (1,) how many, less any forgetting
    mean: Array  # laid out as a row
    square: Array  # of each centred target
    low: Array
    high: Array


@loop
def centre(moments: Moments, pending: Array, shares: Array, at: int, centred: bool) -> None:
    """Count in the samples in `pending`, whose targets begin `at`, by Welford's update.

    If `centred`, they become their deviations, and `shares` the weights that those carry.
    """
    count, mean, square, low, high = moments
    for b in range(len(pending)):
        sample, before = pending[b], count[0]
        count[0] = before + 1
        share, step = before / count[0], 1 / count[0]
        for k in range(len(square)):
            low[k], high[k] = min(low[k], sample[at + k]), max(high[k], sample[at + k])
            square[k] += share * (sample[at + k] - mean[at + k]) ** 2
        for k in range(len(mean)):
            deviation = sample[k] - mean[k]
            mean[k] += step * deviation
            sample[k] = deviation if centred else sample[k]
        shares[b] = share if centred else 1.0


@loop
def top_up(factor: Factor, pending: Array, shares: Array, first: int, level: float) -> None:
    """Fill `pending` with rows that raise the penalties from the `first` on to `level`."""
    for b in range(len(pending)):
        j = (first + b) % len(factor.pivots)
        pending[b, j], shares[b] = 1.0, max(level - factor.penalties[j], 0.0)
        factor.penalties[j] += shares[b]


@loop
def rotate_in(factor: Factor, pending: Array, shares: Array) -> None:
    """Add each row of `pending` with its weight in `shares`, in one pass. Both are used up."""
    rows, starts, pivots, _, width, _ = factor
    line = line_width(rows)
    for j in range(len(pivots)):
        start = starts[j]
        for b in range(len(pending)):
            sample = pending[b]
            lead = sample[j]
            sample[j] = 0.0
            if lead == 0 or shares[b] == 0:
                continue
            pivot = pivots[j] + shares[b] * lead * lead
            kept, taken = pivots[j] / pivot, shares[b] * lead / pivot
            pivots[j], shares[b] = pivot, shares[b] * kept
            for k in range(j - j % line, width, line):
                old, new = load_line(rows, start + k), load_line(sample, k)
                store(rows, start + k, fma(kept, old, taken * new))
                store(sample, k, fma(-lead, old, new))


@part
def _substitute_forward(factor: Factor, values: Array) -> None:
    """Each row of `values` becomes (U' diag(pivots))^-1 times itself."""
    rows, starts, pivots, _, _, targets = factor
    line = line_width(rows)
    for j in range(len(pivots)):
        start = starts[j]
        for output in range(len(values)):
            row = values[output]
            lead = row[j]
            for k in range(j - j % line, targets, line):
                store(row, k, fma(-lead, load_line(rows, start + k), load_line(row, k)))
    for output in range(len(values)):
        for j in range(len(pivots)):
            values[output, j] /= pivots[j]


@part
def _substitute_back(factor: Factor, values: Array) -> None:
    """Each row of `values` becomes U^-1 times the sum of itself and its rotated targets."""
    rows, starts, pivots, _, _, targets = factor
    line = line_width(rows)
    for j in range(len(pivots) - 1, -1, -1):
        start, near = starts[j], j - j % line
        for output in range(len(values)):
            row = values[output]
            # The entries that were just written come last and singly, so that nothing waits.
            even = odd = zero_line(rows)
            k = targets - line
            while k > near + line:
                even = fma(load_line(rows, start + k), load_line(row, k), even)
                odd = fma(load_line(rows, start + k - line), load_line(row, k - line), odd)
                k -= 2 * line
            if k > near:
                even = fma(load_line(rows, start + k), load_line(row, k), even)
            total = row[j] + rows[start + targets + output] - lane_sum(even + odd)
            for k in range(near + line - 1, j, -1):
                total -= rows[start + k] * row[k]
            row[j] = total


@loop
def solve_factor(
    factor: Factor, ridge: float, weight: Array, scratch: Array, allowed: Array
) -> None:
    """Turn `weight` from the last solution into the one for this factor and exactly this `ridge`.

    Where the penalties differ from it, the difference moves to the right-hand side, until a bound
    on each output's added squared error is `allowed`.
    """
    penalties, size = factor.penalties, len(factor.pivots)
    uneven = False
    for j in range(size):
        uneven |= penalties[j] != ridge
    for _ in range(_MOST_REFINEMENTS):
        for output in range(len(weight)):
            for j in range(size):
                scratch[output, j] = (penalties[j] - ridge) * weight[output, j]
        if uneven:
            _substitute_forward(factor, scratch)
        _substitute_back(factor, scratch)
        settled = True
        for output in range(len(weight)):
            error = 0.0
            for j in range(size):
                change = scratch[output, j] - weight[output, j]
                error += ((penalties[j] - ridge) * change) ** 2 / penalties[j]
                weight[output, j] = scratch[output, j]
            settled &= error <= allowed[output]
        if settled:
            return
