"""The trainable gated linear units of `EIReservoirRNN`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._moved import renamed_attributes
from ..._runtime._torch import seed_from_torch
from ...functional.recurrent._glu import BIAS_LR_MULTIPLIER, GLUConfig


class GatedLinear(nn.Module):
    """`size` values, each times the sigmoid of one of `gates` gates. Both are linear in the input.

    Adam's steps have one size for all weights, so the stored numbers are scaled by learning-rate
    multipliers, one for values and one for gates. The result starts `init_scale` times as large as
    the weights of `nn.Linear`. Each row has a learned gain, and with `weight_norm` nothing else
    changes its norm. With `swish` the gate itself is a third factor, which makes a SwiGLU.
    """

    def __init__(
        self,
        inputs: int,
        size: int,
        seed: int | None,
        factory: dict[str, Any],
        *,
        gates: int,
        lr_multipliers: tuple[float, float],
        init_scale: float,
        gate_bias: float,
        weight_norm: bool = True,
        swish: bool = False,
    ) -> None:
        super().__init__()
        row_norm = weight_norm * init_scale / math.sqrt(3)
        self.config = GLUConfig(size, gates, *lr_multipliers, row_norm, swish)
        self.init_scale, self.gate_bias, self.seed = init_scale, gate_bias, seed
        self.weight = nn.Parameter(torch.empty(size + gates, inputs, **factory))
        self.bias = nn.Parameter(torch.empty(size + gates, **factory))
        self.log_gain = nn.Parameter(torch.empty(size + gates, **factory))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        generator = np.random.default_rng(seed_from_torch() if self.seed is None else self.seed)
        (rows, inputs), config = self.weight.shape, self.config
        is_gate, multiplier = np.arange(rows) >= config.size, config.lr_multipliers()
        bound = self.init_scale / math.sqrt(inputs)
        weight = generator.uniform(-bound, bound, (rows, inputs)) / multiplier[:, None]
        bias = is_gate * self.gate_bias / (BIAS_LR_MULTIPLIER * multiplier)
        with torch.no_grad():
            for parameter, values in ((self.weight, weight), (self.bias, bias)):
                parameter.copy_(torch.from_numpy(values).to(parameter.dtype).to(parameter.device))
            self.log_gain.zero_()

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        """The parameters. Asking by a call lets pruning and other hooks prepare them."""
        return self.weight, self.bias, self.log_gain

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(renamed_attributes(state, form="config", start="init_scale"))

    def extra_repr(self) -> str:
        return f"{self.weight.shape[1]}, {self.config.size}"
