"""A gated linear unit with weight normalisation and learning-rate multipliers."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear, silu

from ..._runtime._torch import unrounded, unrounded_full

BIAS_LR_MULTIPLIER = 0.7  # on top of a row's own
ROW_NORM_EPS = 1e-4  # added to a row's squared relative norm, so that a row of zeros divides safely


class GLUConfig(NamedTuple):
    """How a GLU reads its parameters, whose rows are the values, the gates and the shunts."""

    size: int
    gates: int
    value_lr_multiplier: float
    gate_lr_multiplier: float  # the shunts' too
    row_norm: float = 0.0  # of each row before its gain; 0 leaves the rows as they are
    swish: bool = False
    shunts: int = 0

    @property
    def rows(self) -> int:
        return self.size + self.gates + self.shunts

    def lr_multipliers(self) -> np.ndarray:
        """Each row's."""
        is_value = np.arange(self.rows) < self.size
        return np.where(is_value, self.value_lr_multiplier, self.gate_lr_multiplier)


def gated_linear(
    config: GLUConfig, inputs: Tensor, weight: Tensor, bias: Tensor | None, log_gain: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The outputs, of which the k-th has gate k modulo their number, and the shunts' logits."""
    size, gates, for_values, for_gates, row_norm, swish, shunts = config
    parts = (
        unrounded_full(size, for_values, weight),
        unrounded_full(gates + shunts, for_gates, weight),
    )
    multiplier = torch.cat(parts)
    weight = multiplier.unsqueeze(1) * weight
    if row_norm:
        relative = weight / unrounded(row_norm, weight)
        weight = weight * (relative.square().sum(1, True) + unrounded(ROW_NORM_EPS, weight)).rsqrt()
    if log_gain is not None:
        weight = weight * log_gain.exp().unsqueeze(1)
    bias = None if bias is None else unrounded(BIAS_LR_MULTIPLIER, bias) * multiplier * bias
    value, gate, logits = linear(inputs, weight, bias).split([size, gates, shunts], -1)
    gate = (silu if swish else torch.sigmoid)(gate)
    if gates < size:
        gate = torch.cat([gate] * -(-size // gates), -1).narrow(-1, 0, size)
    return value * gate, logits
