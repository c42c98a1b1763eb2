"""Each neuron's statistics, on both back ends, against the plain equations."""

import numpy as np
import pytest
import torch
from equations import Equations, close, rand, varied_layer
from hypothesis import given
from hypothesis import strategies as st

from torch_eirc.kernels.cpu.pooling import _loops
from torch_eirc.nn.execution._chunks import Runner
from torch_eirc.nn.pooling._summary import summarize, summary_rows
from torch_eirc.nn.state._buffers import network_of


def by_definition(equations, sequence, level, parts):
    rates, length = equations.run(sequence)[0], len(sequence)
    above = rates > level
    before = np.vstack([equations.target > level, above[:-1]])
    pieces = []
    for part in range(parts):
        steps = [step for step in range(length) if step * parts // length == part]
        pieces.append(steps or pieces[-1])
    by_part = [above[steps].mean(0) for steps in pieces] + [rates[steps].max(0) for steps in pieces]
    return [*by_part, rates.min(0), (above & ~before).mean(0), above.mean(0), rates.max(0)]


@pytest.mark.parametrize("backend", ["torch", "numba"])
@given(st.lists(st.integers(1, 25), min_size=1, max_size=30), st.integers(1, 7))
def test_statistics_follow_their_definitions(backend, lengths, parts):
    layer = varied_layer(backend, size=11)
    inputs, level = 2 * rand(len(lengths), max(lengths), 2) - 1, 0.3 + 0.4 * rand(11)
    runner = Runner(backend, network_of(layer), steps=4)
    found = summarize(runner, inputs, torch.tensor(lengths), level, parts)
    expected = [
        by_definition(Equations(layer), sequence[:length], level.numpy(), parts)
        for sequence, length in zip(inputs, lengths, strict=True)
    ]
    close(found.permute(2, 0, 1), expected)
    assert len(summary_rows(parts)) == len(found)


def test_float32_is_the_same_to_the_bit_in_any_batch_and_on_any_threads(threads, monkeypatch):
    monkeypatch.setattr(_loops, "_WORTH_A_THREAD", 0)
    runner = Runner("numba", network_of(varied_layer(dtype=torch.float32)))
    inputs, lengths, level = torch.randn(70, 40, 2), torch.randint(1, 41, (70,)), torch.rand(37)
    threads(2)
    together = summarize(runner, inputs, lengths, level, 3)
    for b in (0, 17, 47, 48, 69):
        alone = summarize(runner, inputs[b : b + 1], lengths[b : b + 1], level, 3)
        assert torch.equal(alone[..., 0], together[..., b])
    close(together, summarize(runner._replace(backend="torch"), inputs, lengths, level, 3), 1e-5)


@pytest.mark.parametrize(("steps", "channels", "size"), [(4, 2, 37), (5, 3, 37), (5, 2, 36)])
def test_the_fused_loop_refuses_arrays_that_it_would_overrun(steps, channels, size):
    runner = Runner("numba", network_of(varied_layer()))
    with pytest.raises(ValueError, match="do not match"):
        summarize(runner, rand(1, steps, channels), torch.tensor([5]), rand(size), 2)
