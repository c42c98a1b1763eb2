"""A matrix stored by diagonals (DIA), as its rows share their offsets, and its product.

A strip of neighbouring rows then reads neighbouring rates, so a vector holds rows and needs no
indices. Every sequence has its own row of `x`: its rates, their first strip again, and its input.
"""

from typing import Any, NamedTuple

import numpy as np

from ._ellpack import Array
from ._jit import inlined_part, loop, part
from ._memory import aligned_zeros
from ._simd import STRIP_BYTES, fma, load_item, load_strip, store, strip_width

TOGETHER = 4  # sequences that share each load of a weight
_LEAST_FILL = 0.75  # of the diagonals' entries that are links
_MOST_PADDING = 4  # entries for each nonzero one, where most inputs reach few neurons
_NEAR_BYTES = 24_000  # rates that stay in the first cache while weights pass through it
_FEWEST_IN_A_BAND = 8  # diagonals; with fewer, storing the sums costs more than the cache saves


class Diagonals(NamedTuple):
    offsets: Array
    bands: Array  # where each run of offsets begins, which together read few enough rates
    weights: Array  # flat (strips, offsets + channels, rows in a strip)
    keep: Array  # per row, the share of the old value that the product keeps
    size: int
    inputs: int  # where the channels begin in `x`
    channels: int


def shared_offsets(arrays: Any) -> Array | None:
    """The offsets of a member's links from the diagonal, if so few that `Diagonals` pays."""
    size, channels = arrays.input_weight.shape
    used = np.zeros(size, np.bool_)
    links = _mark_offsets(arrays.link_target, arrays.link_source, arrays.link_weight, used)
    offsets = np.flatnonzero(used)
    if links <= 0 or links < _LEAST_FILL * size * len(offsets):
        return None
    nonzero = links + np.count_nonzero(arrays.input_weight)
    return offsets if size * (len(offsets) + channels) <= _MOST_PADDING * nonzero else None


@loop
def _mark_offsets(target: Array, source: Array, weight: Array, used: Array) -> int:
    """Count the links. Give up with -1 at one to a missing neuron, or at too many offsets."""
    size, links, offsets = len(used), 0, 0
    for k in range(len(weight)):
        if not (0 <= target[k] < size and 0 <= source[k] < size):
            return -1
        if weight[k] != 0:
            offset = source[k] - target[k]  # a negative one counts from the end
            links, offsets = links + 1, offsets + (not used[offset])
            used[offset] = True
            if _LEAST_FILL * size * offsets > len(weight):
                return -1
    return links


def pack_diagonals(arrays: Any, offsets: Array, keep: Array, inputs: int) -> Diagonals:
    """Lay out a member whose `shared_offsets` these are."""
    (size, channels), dtype = arrays.input_weight.shape, arrays.link_weight.dtype
    strip = STRIP_BYTES // dtype.itemsize
    strips, entries = -(-size // strip), len(offsets) + channels
    weights = aligned_zeros(strips * entries * strip, dtype)
    table = weights.reshape(strips, entries, strip)

    place = np.zeros(size, np.int64)
    place[offsets] = np.arange(len(offsets))
    _fill(arrays.link_target, arrays.link_source, arrays.link_weight, place, table)
    padded = np.zeros((strips * strip, channels), dtype)
    padded[:size] = arrays.input_weight
    table[:, len(offsets) :] = padded.reshape(strips, strip, channels).transpose(0, 2, 1)

    count = -(-TOGETHER * size * dtype.itemsize // _NEAR_BYTES)
    count = count if count * _FEWEST_IN_A_BAND <= len(offsets) else 1
    bands = np.arange(count + 1) * len(offsets) // count
    return Diagonals(offsets, bands, weights, keep, size, inputs, channels)


@loop
def _fill(target: Array, source: Array, weight: Array, place: Array, table: Array) -> None:
    strip = strip_width(table)
    for k in range(len(weight)):
        if weight[k] != 0:
            table[target[k] // strip, place[source[k] - target[k]], target[k] % strip] += weight[k]


def wrap_around(matrix: Diagonals, x: Array) -> None:
    """Repeat the first rates after the last, so that no strip has to be split."""
    size, strip = matrix.size, strip_width(x)
    for row in range(len(x)):
        start = row * x.shape[1]
        if size >= strip:
            store(x, start + size, load_strip(x, start))
        else:
            for i in range(start, start + strip):
                store(x, i + size, load_item(x, i))


@part
def multiply_diagonals(matrix: Diagonals, x: Array, v: Array, share: int, shares: int) -> None:
    """v = keep * v + matrix @ x for one share of the rows, and every sequence.

    Both forms add in the same order, so a sequence's result does not depend on its batch.
    """
    strips = -(-matrix.size // strip_width(x))
    first, last = strips * share // shares, strips * (share + 1) // shares
    together = len(x) - len(x) % TOGETHER
    for row in range(0, together, TOGETHER):
        for band in range(len(matrix.bands) - 1):
            _multiply_four(matrix, x[row:], v[row:], first, last, band)
    for row in range(together, len(x)):
        _multiply_one(matrix, x[row], v[row], first, last)


@inlined_part
def _source(matrix: Diagonals, row: int, k: int) -> int:
    source = row + load_item(matrix.offsets, k)
    return source - matrix.size if source >= matrix.size else source


@part
def _multiply_one(matrix: Diagonals, x: Array, v: Array, first: int, last: int) -> None:
    offsets, _, weights, keep, _, inputs, channels = matrix
    strip, count = strip_width(x), len(offsets)
    for row in range(first * strip, last * strip, strip):
        total, start = load_strip(keep, row) * load_strip(v, row), row * (count + channels)
        for k in range(count):
            sources = load_strip(x, _source(matrix, row, k))
            total = fma(load_strip(weights, start + k * strip), sources, total)
        for k in range(channels):
            weight = load_strip(weights, start + (count + k) * strip)
            total = fma(weight, load_item(x, inputs + k), total)
        store(v, row, total)


@part
def _multiply_four(matrix: Diagonals, x: Array, v: Array, first: int, last: int, band: int) -> None:
    offsets, bands, weights, keep, _, inputs, channels = matrix
    strip, count, gap = strip_width(x), len(offsets), x.shape[1]
    begin, end = bands[band], bands[band + 1]
    for row in range(first * strip, last * strip, strip):
        (a, b, c, d), start = _four_strips(v, row, gap), row * (count + channels)
        if band == 0:
            kept = load_strip(keep, row)
            a, b, c, d = kept * a, kept * b, kept * c, kept * d
        for k in range(begin, end):
            weight, at = load_strip(weights, start + k * strip), _source(matrix, row, k)
            a, b, c, d = _added((a, b, c, d), weight, _four_strips(x, at, gap))
        for k in range(channels if end == count else 0):
            weight, at = load_strip(weights, start + (count + k) * strip), inputs + k
            sources = (
                load_item(x, at), load_item(x, at + gap),
                load_item(x, at + 2 * gap), load_item(x, at + 3 * gap),
            )  # fmt: skip
            a, b, c, d = _added((a, b, c, d), weight, sources)
        store(v, row, a)
        store(v, row + gap, b)
        store(v, row + 2 * gap, c)
        store(v, row + 3 * gap, d)


@inlined_part
def _four_strips(values: Array, at: int, gap: int) -> Any:
    first, second = load_strip(values, at), load_strip(values, at + gap)
    return first, second, load_strip(values, at + 2 * gap), load_strip(values, at + 3 * gap)


@inlined_part
def _added(sums: Any, weight: Any, sources: Any) -> Any:
    first, second = fma(weight, sources[0], sums[0]), fma(weight, sources[1], sums[1])
    return first, second, fma(weight, sources[2], sums[2]), fma(weight, sources[3], sums[3])
