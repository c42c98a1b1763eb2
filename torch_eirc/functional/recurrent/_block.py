"""One layer and direction of a trainable recurrent module: GLUs around fixed reservoirs.

    u, z = GLU(x)                    r = [reservoir(u, z)]
    v, z = GLU(r)                    r = [r, reservoir(v, z)]      for each further reservoir
    y, z = GLU(r)                    h = shunted(rms_norm(u + y), z)

Shunting inhibition z in (0, 1) replaces that share of a neuron's memory with its input.
`EIReservoirLSTM` has one reservoir, and shunts throughout. `EIReservoirRNN` has two, and no shunts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, rms_norm

from ..._runtime._torch import unrounded
from ._glu import GLUConfig, gated_linear
from ._steps import Steps

Weights = Sequence[Any]  # each stage's weight, bias and log gain in turn; the last two may be None
Reservoir = Callable[[Tensor, Tensor, Any], tuple[Tensor, Tensor]]


class Motifs(NamedTuple):
    """A reservoir of N neurons whose links join neighbours. Arrays are (N,).

    Links act on the scaled rates, `rate_scale * (rate - target_rate)`, and `bias` is the rest.
    """

    steepness: float
    rate_scale: float
    threshold: np.ndarray
    target_rate: np.ndarray
    leak: np.ndarray
    from_previous: np.ndarray  # the weight from neuron i - 1
    from_next: np.ndarray
    bias: np.ndarray
    feedforward: np.ndarray  # a weight from neuron i - 1 that counts as input, and not as memory
    input_weight: np.ndarray
    oscillates: np.ndarray  # 1 where input enters by the shunt's square root, and else 0
    channel: np.ndarray  # the input that each neuron receives
    shunt: np.ndarray  # and its shunt, if there are any
    from_bias_neurons: np.ndarray | None = None  # (2, N): the weights from neurons 0 and 1


class Stage(NamedTuple):
    """A GLU and the reservoir that it drives. The last stage drives the outputs instead."""

    glu: GLUConfig
    motifs: Motifs | None = None
    shunt_bias: np.ndarray | None = None  # fixed, so that no initialiser or weight decay erases it


@dataclass(frozen=True, eq=False)
class Block:
    """All but the weights. Back ends remember their layout of one by its identity."""

    input_size: int
    stages: tuple[Stage, ...]
    norm_eps: float
    output_scale: float

    @cached_property
    def neurons(self) -> list[int]:
        return [len(stage.motifs.leak) for stage in self.stages if stage.motifs is not None]

    @cached_property
    def weight_shapes(self) -> list[tuple[int, ...]]:
        shapes: list[tuple[int, ...]] = []
        for k, stage in enumerate(self.stages):
            rows = stage.glu.rows
            shapes += [(rows, sum(self.neurons[:k]) or self.input_size), (rows,), (rows,)]
        return shapes

    @cached_property
    def tape_widths(self) -> list[int]:
        """What a fused pass keeps of each row: the rates, each stage's products, and then what else
        each stage needs to go back. The last are in whole sixteens, for the CPU's vectors.
        """
        *driving, last = glus = [stage.glu for stage in self.stages]
        slopes = [
            -(-n // 16) * (glu.shunts > 0) for n, glu in zip(self.neurons, driving, strict=True)
        ]
        outputs = -(-last.size // 16) * (1 + (last.shunts > 0)) + 1
        return [
            sum(self.neurons),
            *(glu.rows for glu in glus),
            *(16 * n for n in (*slopes, outputs)),
        ]


def run_block(
    block: Block,
    steps: Steps,
    inputs: Tensor,
    weights: Weights,
    reservoirs: Sequence[Reservoir],
    potentials: Sequence[Any],
    previous: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The outputs and the last potentials, from each reservoir's first and the `previous` output.

    Each of `reservoirs` takes its drive, shunts and potentials, and gives scaled rates and
    potentials.
    """
    features, rates, last = inputs, [], []
    for k, stage in enumerate(block.stages):
        drive, shunts = gated_linear(stage.glu, features, *weights[3 * k : 3 * k + 3])
        if stage.shunt_bias is not None:
            shunts = torch.sigmoid(shunts + weights[0].new_tensor(stage.shunt_bias.tolist()))
        if k == 0:
            residual = drive.narrow(-1, 0, block.stages[-1].glu.size)
        if k < len(reservoirs):
            rate, potential = reservoirs[k](drive, shunts, potentials[k])
            rates.append(rate)
            last.append(potential)
            features = torch.cat(rates, -1) if k else rate
    summed = residual + drive if previous is None else (residual + drive).to(previous.dtype)
    outputs = unrounded(block.output_scale, summed) * _normalised(summed, block.norm_eps)
    if previous is not None:
        outputs, _ = steps.scan(_shunted_step, previous, outputs, shunts)
    return outputs, torch.cat(last, 1)


def _normalised(values: Tensor, eps: float) -> Tensor:
    if isinstance(exact := unrounded(eps, values), Tensor):  # which `rms_norm` does not take
        return values * (values.square().mean(-1, True) + exact).rsqrt()
    return rms_norm(values, values.shape[-1:], eps=eps)


def _shunted_step(previous: Tensor, candidate: Tensor, shunt: Tensor) -> tuple[Tensor, Tensor]:
    output = previous + shunt * (candidate - previous)
    return output, output


def run_shunted(
    motifs: Motifs, steps: Steps, drive: Tensor, shunts: Tensor, potentials: Tensor
) -> tuple[Tensor, Tensor]:
    """A `Reservoir` under shunting inhibition."""
    threshold, target, leak, from_previous, from_next, bias, feedforward, weight, oscillates = (
        potentials.new_tensor(values.tolist()) for values in motifs[2:11]
    )
    channel, shunt = (torch.tensor(index.tolist(), device=drive.device) for index in motifs[11:13])

    def scaled_rate(potential: Tensor) -> Tensor:
        rate = torch.sigmoid(motifs.steepness * (potential - threshold))
        return motifs.rate_scale * (rate - target)

    def step(
        potential: Tensor, external: Tensor, shunt: Tensor, inlet: Tensor
    ) -> tuple[Tensor, Tensor]:
        padded, size = pad(scaled_rate(potential), (1, 1)), len(motifs.leak)
        before, after = padded.narrow(1, 0, size), padded.narrow(1, 2, size)
        memory = leak * potential + from_previous * before + from_next * after + bias
        potential = (1 - shunt) * memory + inlet * (feedforward * before + external)
        return potential, potential

    external, shunts = weight * drive.index_select(-1, channel), shunts.index_select(-1, shunt)
    # Inputs add up incoherently in an oscillator. The root keeps its size whatever its leak.
    inlets = shunts + oscillates * (shunts.clamp(min=1e-30).sqrt() - shunts)
    history, last = steps.scan(step, potentials, external, shunts, inlets)
    return scaled_rate(history), last


def motifs_of(network: Any, rate_scale: float) -> Motifs | None:
    """One member of a `Network`, as arrays, if it is made of motifs."""
    target, source = network.link_target.astype(int), network.link_source.astype(int)
    size, weight = len(network.leak), network.link_weight.astype(float)
    slot = np.select([source < 2, source == target - 1, source == target + 1], [source, 2, 3], 4)
    links = np.bincount(slot * size + target, weight / rate_scale, 5 * size).reshape(5, size)
    receives = network.input_weight != 0
    if weight[slot == 4].any() or receives.sum(1).max() > 1:
        return None
    return Motifs(
        float(network.steepness),
        rate_scale,
        network.threshold,
        network.target_rate,
        network.leak,
        from_previous=links[2],
        from_next=links[3],
        bias=np.bincount(target, weight * network.target_rate[source], size),
        feedforward=np.zeros(size),
        input_weight=network.input_weight.sum(1),
        oscillates=np.zeros(size),
        channel=receives.argmax(1),
        shunt=np.zeros(size, int),
        from_bias_neurons=links[:2],
    )
