"""A small made-up problem on which the kernels must match torch before they are trusted."""

from functools import partial
from typing import Any

import numpy as np
import torch

from ....functional.recurrent._lstm import initial_weights, lstm_block, run_lstm_block
from ....functional.recurrent._steps import Steps
from ._block import BlockPass

_CHANNELS, _NEURONS, _OUTPUTS = 3, 45, 35  # two groups of lanes each
_BATCH_SIZES = [2, 2, 1]


def self_test_error(dtype: torch.dtype, device: torch.device) -> float:
    """The greatest difference in a result or a gradient, over its size if that passes 1, or NaN."""
    block, generator = lstm_block(_CHANNELS, _NEURONS, _OUTPUTS), np.random.default_rng(0)
    steps = Steps(torch.tensor(_BATCH_SIZES, device="cpu"), False, True)
    rows, count = sum(_BATCH_SIZES), _BATCH_SIZES[0]
    shapes = (rows, _CHANNELS), (count, _OUTPUTS), (count, _NEURONS), (rows, _OUTPUTS)
    *arrays, outputs_grad = (generator.uniform(-1, 1, shape) for shape in shapes)
    for weight in initial_weights(block, generator):
        arrays += [weight, generator.uniform(-0.3, 0.3, len(weight))]
    exact = [torch.from_numpy(array) for array in (*arrays, outputs_grad, arrays[2])]

    def with_gains(tensors: Any) -> list[Any]:
        return [*tensors[:5], None, *tensors[5:7], None]

    unfused = partial(run_lstm_block, block, steps)
    results, pull = torch.func.vjp(lambda *given: unfused(*with_gains(given)), *exact[:7])[:2]
    expected = *results, *pull(tuple(exact[7:]))

    sent = [tensor.to(device, dtype) for tensor in exact]
    tensors = with_gains(sent)
    fused = BlockPass(block, steps, tensors[0], tensors[3:])
    fused.product_dtype = torch.float64  # which no setting for faster matrix products lowers
    *found, tape = fused.forward(True, *tensors)
    grads = fused.backward([tensor is not None for tensor in tensors], tape, sent[7:], *tensors)
    found += [grad for grad in grads if grad is not None]
    pairs = zip(found, expected, strict=True)
    errors = [
        (ours.cpu() - theirs).abs().max() / theirs.abs().max().clamp(min=1)
        for ours, theirs in pairs
    ]
    return float(torch.stack(errors).max())
