"""The trainable maps of `EIReservoirRNN`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from ..._runtime._torch import seed_from_torch
from ...kernels._recurrent import BIAS_PACE, FLOOR, Form


class GatedMap(nn.Module):
    """`size` values, each times the sigmoid of one of `gates` gates. Both are linear in the input.

    Adam's steps have one size for all weights, so the stored numbers are multiplied by `paces`, one
    for values and one for gates, which sets how fast they learn. The result starts `start` times as
    large as the weights of `nn.Linear`. Each row has a learned gain, and if `normalised` nothing
    else changes its length. With `swish` the gate itself is a third factor.
    """

    def __init__(
        self,
        inputs: int,
        size: int,
        seed: int | None,
        place: dict[str, Any],
        *,
        gates: int,
        paces: tuple[float, float],
        start: float,
        gate_bias: float,
        normalised: bool = True,
        swish: bool = False,
    ) -> None:
        super().__init__()
        self.form = Form(size, gates, *paces, normalised * start / math.sqrt(3), swish)
        self.start, self.gate_bias, self.seed = start, gate_bias, seed
        self.weight = nn.Parameter(torch.empty(size + gates, inputs, **place))
        self.bias = nn.Parameter(torch.empty(size + gates, **place))
        self.log_gain = nn.Parameter(torch.empty(size + gates, **place))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        generator = np.random.default_rng(seed_from_torch() if self.seed is None else self.seed)
        rows, inputs = self.weight.shape
        is_gate = np.arange(rows) >= self.form.size
        pace = np.where(is_gate, self.form.gate_pace, self.form.value_pace)
        bound = self.start / math.sqrt(inputs)
        weight = generator.uniform(-bound, bound, (rows, inputs)) / pace[:, None]
        bias = is_gate * self.gate_bias / (BIAS_PACE * pace)
        with torch.no_grad():
            for parameter, values in ((self.weight, weight), (self.bias, bias)):
                parameter.copy_(torch.from_numpy(values).to(parameter.dtype).to(parameter.device))
            self.log_gain.zero_()

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        """The parameters. Asking by a call lets pruning and other hooks prepare them."""
        return self.weight, self.bias, self.log_gain

    def extra_repr(self) -> str:
        return f"{self.weight.shape[1]}, {self.form.size}"


def apply_map(form: Form, inputs: Tensor, weight: Tensor, bias: Tensor, log_gain: Tensor) -> Tensor:
    """Output k has gate k modulo their number."""
    size, gates = form.size, form.gates
    paces = bias.new_full((size,), form.value_pace), bias.new_full((gates,), form.gate_pace)
    pace, gain = torch.cat(paces), log_gain.exp()
    weight = pace[:, None] * weight
    if form.length:
        gain = gain * ((weight / form.length).square().sum(1) + FLOOR).rsqrt()
    product = linear(inputs, gain[:, None] * weight, BIAS_PACE * pace * bias)
    opening = (silu if form.swish else torch.sigmoid)(product[..., size:])
    if gates < size:
        opening = torch.cat([opening] * -(-size // gates), -1)[..., :size]
    return product[..., :size] * opening
