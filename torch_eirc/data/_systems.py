"""The recurrences and integrators behind the benchmark tasks, as compiled loops."""

import numpy as np

from ..kernels.cpu._jit import kernel

MACKEY_GLASS_STEP = 0.1
LORENZ_STEP = 0.01
_DELAY_STEPS = 170  # Mackey-Glass's delay of 17 time units
_NARMA_ESCAPE = 10.0  # far past the point of no return, which is near 1
_NARMA_MARGIN = 200  # steps that comfortably cover an escape, from its cause to its detection


def narma10(steps: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return inputs `u[t]` and the outputs `y[t + 1]` that follow them.

    A run of large inputs makes the recurrence diverge. Only the inputs that led there are drawn
    again, because a long enough series would diverge somewhere in every whole redraw.
    """
    # The first margin forgets the zero start; the last exposes an escape begun near the end.
    inputs = rng.uniform(0.0, 0.5, steps + 2 * _NARMA_MARGIN)
    outputs = np.zeros(len(inputs) + 1)
    start = 0
    while (escape := _run_narma10(inputs, outputs, start)) >= 0:
        start = max(escape - _NARMA_MARGIN, 0)
        inputs[start:escape] = rng.uniform(0.0, 0.5, escape - start)
    kept = slice(_NARMA_MARGIN, _NARMA_MARGIN + steps)
    return inputs[kept], outputs[1:][kept]


@kernel
def _run_narma10(u: np.ndarray, y: np.ndarray, start: int) -> int:
    """Fill `y` after `start`; return the step at which it escapes, or -1."""
    for t in range(max(start, 9), len(u)):
        recent = y[t - 9 : t + 1].sum()
        y[t + 1] = 0.3 * y[t] + 0.05 * y[t] * recent + 1.5 * u[t - 9] * u[t] + 0.1
        if y[t + 1] > _NARMA_ESCAPE:
            return t
    return -1


@kernel
def mackey_glass(start: float, samples: int, stride: int) -> np.ndarray:
    """Sample every `stride` Runge-Kutta steps, from a constant history of `start`."""
    h = MACKEY_GLASS_STEP
    series = np.empty(samples)
    # Rings over one delay: each step's midpoint and end value, which the stages need later.
    midpoints = np.full(_DELAY_STEPS, start)
    ends = np.full(_DELAY_STEPS, start)
    x, slot = start, 0
    drive = 0.2 * start / (1.0 + start**10)
    for sample in range(samples):
        series[sample] = x
        for _ in range(stride):
            drive_middle = 0.2 * midpoints[slot] / (1.0 + midpoints[slot] ** 10)
            drive_end = 0.2 * ends[slot] / (1.0 + ends[slot] ** 10)
            k1 = drive - 0.1 * x
            k2 = drive_middle - 0.1 * (x + h / 2 * k1)
            k3 = drive_middle - 0.1 * (x + h / 2 * k2)
            k4 = drive_end - 0.1 * (x + h * k3)
            following = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            # A Hermite midpoint keeps the fourth order that a plain average would lose.
            midpoints[slot] = (x + following) / 2 + h / 8 * (k1 - drive_end + 0.1 * following)
            ends[slot] = following
            x, drive, slot = following, drive_end, (slot + 1) % _DELAY_STEPS
    return series


@kernel
def lorenz(x: float, y: float, z: float, samples: int, stride: int) -> np.ndarray:
    """Sample the x coordinate every `stride` Runge-Kutta steps."""
    h = LORENZ_STEP
    series = np.empty(samples)
    for sample in range(samples):
        series[sample] = x
        for _ in range(stride):
            x1, y1, z1 = _lorenz_slope(x, y, z)
            x2, y2, z2 = _lorenz_slope(x + h / 2 * x1, y + h / 2 * y1, z + h / 2 * z1)
            x3, y3, z3 = _lorenz_slope(x + h / 2 * x2, y + h / 2 * y2, z + h / 2 * z2)
            x4, y4, z4 = _lorenz_slope(x + h * x3, y + h * y3, z + h * z3)
            x += h / 6 * (x1 + 2 * x2 + 2 * x3 + x4)
            y += h / 6 * (y1 + 2 * y2 + 2 * y3 + y4)
            z += h / 6 * (z1 + 2 * z2 + 2 * z3 + z4)
    return series


@kernel
def _lorenz_slope(x: float, y: float, z: float) -> tuple[float, float, float]:
    return 10.0 * (y - x), x * (28.0 - z) - y, x * y - 8.0 / 3.0 * z
