"""A gated linear unit with weight normalisation and learning-rate multipliers."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear, silu

BIAS_LR_MULTIPLIER = 0.7  # on top of a row's own
ROW_NORM_EPS = 1e-4  # added to a row's squared relative norm, so that a row of zeros divides safely


class GLUConfig(NamedTuple):
    """How a `GatedLinear` reads its parameters."""

    size: int
    gates: int
    value_lr_multiplier: float
    gate_lr_multiplier: float
    row_norm: float  # of each row before its gain; 0 leaves the rows as they are
    swish: bool


def gated_linear(
    config: GLUConfig, inputs: Tensor, weight: Tensor, bias: Tensor, log_gain: Tensor
) -> Tensor:
    """Output k has gate k modulo their number."""
    size, gates, for_values, for_gates, row_norm, swish = config
    multiplier = torch.cat([bias.new_full((size,), for_values), bias.new_full((gates,), for_gates)])
    weight, gain = multiplier[:, None] * weight, log_gain.exp()
    if row_norm:
        gain = gain * ((weight / row_norm).square().sum(1) + ROW_NORM_EPS).rsqrt()
    product = linear(inputs, gain[:, None] * weight, BIAS_LR_MULTIPLIER * multiplier * bias)
    gate = (silu if swish else torch.sigmoid)(product[..., size:])
    if gates < size:
        gate = torch.cat([gate] * -(-size // gates), -1)[..., :size]
    return product[..., :size] * gate
