"""Which neighbours each point of a field sees, and the loop that steps all points as one batch.

A field is flattened here to (..., G, C): G grid points of C standardised channels.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..nn.execution._chunks import Runner
from ._reservoirs import bounded, span_of

# Past a wall the field is mirrored: about the last point, about the half step after it, or about
# the last point and upside down. One of them is exact for most walls of zero flux or fixed value.
WALLS = "even", "half", "odd"


class Stencil(NamedTuple):
    """The points within `reach` strides of a point, on axes that are `periodic` or have walls."""

    periodic: Sequence[bool]
    reach: int
    stride: int
    wall: str

    def offsets(self) -> Tensor:
        """(K, axes), in strides. The centre is first."""
        span, axes = range(-self.reach, self.reach + 1), len(self.periodic)
        square = sorted(itertools.product(span, repeat=axes), key=lambda at: math.hypot(*at))
        return torch.tensor(
            [at for at in square if math.hypot(*at) < self.reach + 0.5], device="cpu"
        )

    def patches(self, grid: Sequence[int], points: Tensor) -> "Patches":
        """Of the `points` (P,) of a flattened grid."""
        offsets = self.stride * self.offsets().to(points.device)
        mirrored = clamped = torch.zeros_like(points).unsqueeze(1)
        walls = [torch.zeros(len(points), 0, dtype=torch.float64, device=points.device)]
        for axis, (size, periodic) in enumerate(zip(grid, self.periodic, strict=True)):
            own = (points // math.prod(grid[axis + 1 :]) % size).unsqueeze(1)
            at = own + offsets[:, axis]
            nearest = inside = at % size
            if not periodic:
                half = int(self.wall == "half")
                period = 2 * (size - 1 + half)
                inside = (at % period).minimum(period - half - at % period)
                nearest = at.clamp(0, size - 1)
                distance = torch.cat([own, size - 1 - own], 1)
                walls += [(distance == 0).double(), 0.5 ** (distance / self.stride).double()]
            mirrored, clamped = mirrored * size + inside, clamped * size + nearest
        return Patches(mirrored, clamped if self.wall == "odd" else None, torch.cat(walls, 1))


class Patches(NamedTuple):
    sources: Tensor  # (P, K) grid points
    pivot: Tensor | None  # (P, K) those about which values are turned upside down
    walls: Tensor  # (P, S) how near each wall is, so that other conditions can be learned

    def of(self, fields: Tensor, start: Tensor | int = 0, walls: Tensor | float = 1.0) -> Tensor:
        """The reservoir's inputs (..., P, K C + S), from `fields` (..., G, C).

        `start` is added to the index, to read several snapshots that lie end to end.
        """
        values = fields[..., self.sources + start, :]
        if self.pivot is not None:
            values = 2 * fields[..., self.pivot + start, :] - values
        near = (walls * self.walls).expand(*values.shape[:-2], -1)
        return torch.cat([values.flatten(-2), near], -1)


def limits_of(values: Tensor) -> Tensor:
    """The range (2, C) of `values` (..., C), widened by the length of its tails.

    So a bound that the data press against, such as a concentration of 0, gets no slack.
    """
    values = values.flatten(0, -2)
    ends, sample = span_of(values), values[:: len(values) // 100_003 + 1]
    return 2 * ends - sample.quantile(values.new_tensor([0.01, 0.99]), 0)


def changes(rates: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
    """The readouts `weight` (B, C, N + F), less their biases, on (B, P, N) and (B, P, F)."""
    on_rates, on_inputs = weight.mT.split([rates.shape[-1], inputs.shape[-1]], -2)
    return rates @ on_rates + inputs @ on_inputs


def stepped(runner: Runner, inputs: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """The rates (B, P, N) after one step of `inputs` (B, P, F), and the state (1, B P, N)."""
    _, rates, state = next(runner.chunks(inputs.flatten(0, 1)[None, :, None], state))
    return rates.view(*inputs.shape[:2], -1), state


def closed_loop(
    runner: Runner,
    patches: Patches,
    state: Tensor,
    fields: Tensor,
    weight: Tensor,
    bias: Tensor,
    limits: Tensor,
    around: Iterator[Tensor] | None = None,
) -> Iterator[Tensor]:
    """Yield the patches' points (B, P, C) in each snapshot after `fields` (B, G, C).

    They feed back within `limits` (2, C), so that a point that strays cannot poison the rest.
    If they are only part of the grid, the snapshots (B, G, C) from `around` supply the rest.
    """
    points, channels = patches.sources[:, 0], fields.shape[2]
    while True:
        inputs = patches.of(fields)
        rates, state = stepped(runner, inputs, state)
        values = inputs[..., :channels] + changes(rates, inputs, weight) + bias
        yield (values := bounded(values))
        values = values.clamp(*limits)
        fields = values if around is None else next(around).index_copy(1, points, values)
