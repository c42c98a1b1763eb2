"""Small made-up problems on which the kernels must match torch before they are trusted."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....functional._dynamics import firing_rate, next_potential, target_potential
from ....functional._network import Network, dense_weights
from ....functional.recurrent._block import Block, Stage, run_block
from ....functional.recurrent._glu import GLUConfig
from ....functional.recurrent._lstm import lstm_block, run_lstm_block
from ....functional.recurrent._steps import Steps
from ....functional.wiring._motifs import STEEPNESS, MotifWiring
from ._block import BlockPass
from ._motifs import MotifBlock, read_motifs

_CHANNELS, _NEURONS, _OUTPUTS = 3, 45, 35  # two groups of lanes each
_BATCH_SIZES = [2, 2, 1]
_ROWS, _SEQUENCES = sum(_BATCH_SIZES), _BATCH_SIZES[0]
_RATE_SCALE = 3.0
# A block, its reservoirs on the device, and the same in torch operations.
_Problem = tuple[Block, list[Any], Callable[..., Any]]


def self_test_error(shunted: bool, dtype: torch.dtype, device: torch.device) -> float:
    """The greatest difference in a result or a gradient, over its size if that passes 1, or NaN.

    The block is `EIReservoirLSTM`'s if `shunted`, and otherwise like `EIReservoirRNN`'s.
    """
    generator = np.random.default_rng(0)
    steps = Steps(torch.tensor(_BATCH_SIZES, device="cpu"), False, True)

    def draw(bound: float, *shape: int) -> Tensor:
        return torch.from_numpy(generator.uniform(-bound, bound, shape))

    # The caller may have turned autograd off, or have hooks on what it saves, as checkpoints do.
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach),
    ):
        problem = _shunted(steps) if shunted else _unshunted(steps, draw, dtype, device)
        block, reservoirs, unfused = problem
        inputs, potentials = draw(1, _ROWS, _CHANNELS), draw(0.5, _SEQUENCES, sum(block.neurons))
        weights: list[Any] = [draw(shape[-1] ** -0.5, *shape) for shape in block.weight_shapes]
        if shunted:
            weights[2::3] = None, None
            cases = [[inputs, draw(1, _SEQUENCES, _OUTPUTS), potentials, *weights]]
        else:
            cases = [[inputs, None, first, *weights] for first in (potentials, None)]
        upstream = [draw(1, _ROWS, block.stages[-1].glu.size), potentials]
        expected = [tensor for case in cases for tensor in _reference(unfused, case, upstream)]

    found, upstream = [], [grad.to(device, dtype) for grad in upstream]
    for case in cases:
        tensors: list[Any] = [each if each is None else each.to(device, dtype) for each in case]
        fused = BlockPass(block, steps, tensors[0], tensors[3:], reservoirs)
        fused.product_dtype = torch.float64  # which no setting for faster matrix products lowers
        *results, tape = fused.forward(True, *tensors)
        grads = fused.backward([tensor is not None for tensor in tensors], tape, upstream, *tensors)
        found += [tensor for tensor in (*results, *grads) if tensor is not None]
    errors = [
        (ours.cpu() - theirs).abs().max() / theirs.abs().max().clamp(min=1)
        for ours, theirs in zip(found, expected, strict=True)
    ]
    return float(torch.stack(errors).max())


def _reference(unfused: Callable[..., Any], tensors: list[Any], upstream: Any) -> list[Tensor]:
    """The results, and the gradients to the `tensors` that are not None."""
    leaves = [tensor if tensor is None else tensor.detach().requires_grad_() for tensor in tensors]
    results = unfused(*leaves)
    grads = torch.autograd.grad(results, [leaf for leaf in leaves if leaf is not None], upstream)
    return [tensor.detach() for tensor in (*results, *grads)]


def _shunted(steps: Steps) -> _Problem:
    block = lstm_block(_CHANNELS, _NEURONS, _OUTPUTS)
    return block, [], partial(run_lstm_block, block, steps)


def _unshunted(
    steps: Steps, draw: Callable[..., Tensor], dtype: torch.dtype, device: torch.device
) -> _Problem:
    glus = GLUConfig(7, 2, 1.5, 2), GLUConfig(4, 4, 2, 2, 1.2, True), GLUConfig(7, 7, 1, 1, 0.6)
    sizes = _NEURONS, 9
    block = MotifBlock(_CHANNELS, tuple(map(Stage, glus)), 0.1, 0.6, sizes)
    networks = [_network(glu.size, size, draw) for glu, size in zip(glus, sizes, strict=False)]
    reservoirs = []
    for network in networks:
        target, source, weight, _, *rest = (t[0] for t in network.cast(dtype).moved(device)[:8])
        layout: Any = read_motifs(target, source, rest[0], STEEPNESS, _RATE_SCALE)
        reservoirs.append(layout.filled([weight, *rest]))

    def unfused(inputs: Tensor, _: None, first: Any, *weights: Tensor) -> tuple[Tensor, Tensor]:
        rest = torch.cat([target_potential(network) for network in networks], 1)
        states = (rest.expand(_SEQUENCES, -1) if first is None else first).split(sizes, 1)
        runs = [partial(_scaled_rates, network, steps) for network in networks]
        return run_block(block, steps, inputs, weights, runs, states, None)

    return block, reservoirs, unfused


def _network(channels: int, size: int, draw: Callable[..., Tensor]) -> Network:
    """Motifs in which even the bias neurons leak and receive input."""
    links, neurons = MotifWiring(channels, size, [3], 0.7, 2, 20, 0.5, 0.5).draw(0)
    neurons["input_weight"][:2, 0], neurons["leak"][:2] = 0.3, 0.5
    threshold, target_rate = draw(0.1, size).numpy(), 0.5 + draw(0.1, size).numpy()
    arrays = [*links, neurons["input_weight"], neurons["leak"], threshold, target_rate]
    arrays += [np.array(STEEPNESS), np.array(0.0)]
    return Network(*(torch.from_numpy(array).unsqueeze(0) for array in arrays))


def _scaled_rates(
    network: Network, steps: Steps, drive: Tensor, _: Tensor, first: Tensor
) -> tuple[Tensor, Tensor]:
    def step(potential: Tensor, now: Tensor) -> tuple[Tensor, Tensor]:
        recurrent = firing_rate(network, potential[None]) @ dense_weights(network).mT
        potential = next_potential(network, potential[None], recurrent, now[None])[0]
        return potential, potential

    history, last = steps.scan(step, first, drive)
    return _RATE_SCALE * (firing_rate(network, history[None])[0] - network.target_rate), last
