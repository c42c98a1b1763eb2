"""What the loops share: the order of their rows, and keeping gradients clear of subnormals."""

from typing import Any, NamedTuple

from .._ellpack import Array
from .._jit import inlined_part


class Schedule(NamedTuple):
    """Sequence b is at row `starts[t] + b * stride` in its t-th step, if b is below `counts[t]`."""

    starts: Array
    counts: Array
    stride: int
    first: int  # of this thread's sequences
    sequences: int


@inlined_part
def locate(schedule: Schedule, visit: int) -> tuple[int, int]:
    """A visit's sequence and row, or -1 if it has none. Visits follow the order in memory."""
    starts, counts, stride, first, sequences = schedule
    if stride == 1:
        step = visit // sequences
        b = first + visit - step * sequences
    else:
        b = first + visit // len(starts)
        step = visit - (b - first) * len(starts)
    return b, starts[step] + b * stride if b < counts[step] else -1


@inlined_part
def flushed(grad: Any) -> Any:
    """Zero for a gradient that has all but vanished. Subnormal numbers are slow on many CPUs."""
    return (grad + 1e-20) - 1e-20
