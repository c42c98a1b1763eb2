"""The CPU back end: the interface of `_portable`, on the Numba loops."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...._inputs._arrays import array_of
from ...._runtime._threads import for_each
from ....functional._network import Network
from .._ellpack import Array
from .._memory import empty_result
from ._layouts import Layouts, layouts_of, member_arrays
from ._loops import adapt_groups, backward_group, forecast_group
from ._parallel_in_time import run_sequences
from ._reservoir import Reservoir


def _rows(sequences: Array) -> Array:
    """(B, T, width) -> (B * T, width), as the loops address it."""
    return sequences.reshape(-1, sequences.shape[-1])


def _spans(sequences: Tensor, lengths: Tensor | None) -> tuple[Array, Array]:
    """Each sequence's first row and length. The loops trust these, so they are clipped."""
    _, batch, steps, _ = sequences.shape
    length = np.full(batch, steps) if lengths is None else lengths.numpy().clip(0, steps)
    return np.arange(batch) * steps, length.astype(np.int64)


def _per_step(like: Tensor, width: int, lengths: Tensor | None) -> Array:
    shape, dtype = (*like.shape[:3], width), like.detach().numpy().dtype
    return empty_result(shape, dtype) if lengths is None else np.zeros(shape, dtype)


def _for_members(
    network: Network,
    work: Callable[[Reservoir, int], None],
    layout: Callable[[Layouts], Reservoir] = Layouts.quickest,
) -> None:
    def on_member(member: int) -> None:
        work(layout(layouts_of(member_arrays(network, member))), member)

    for_each(on_member, range(network.steepness.numel()))


def run(
    network: Network, inputs: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    _, length = _spans(inputs, lengths)
    rates, states = _per_step(inputs, state.shape[2], lengths), state.detach().numpy().copy()
    source = inputs.detach().numpy()

    def work(reservoir: Reservoir, m: int) -> None:
        run_sequences(reservoir, source[m], states[m], length, rates[m])

    _for_members(network, work)
    return torch.from_numpy(rates), torch.from_numpy(states)


def backward(
    network: Network,
    rates: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    rates_grad: Tensor,
    final_grad: Tensor,
) -> tuple[Tensor, Tensor]:
    first, length = _spans(rates, lengths)
    inputs_grad = _per_step(rates, network.input_weight.shape[2], lengths)
    state_grad = final_grad.detach().numpy().copy()
    outputs, wanted, states = array_of(rates), array_of(rates_grad), array_of(state)

    def work(reservoir: Reservoir, m: int) -> None:
        def on_group(group: slice) -> None:
            lanes = reservoir.lanes(len(length[group]))
            reservoir.call(
                backward_group, _rows(outputs[m]), states[m, group], first[group], length[group],
                (_rows(wanted[m]), state_grad[m, group], _rows(inputs_grad[m])),
                reservoir.zeros(4, reservoir.size * lanes),
                reservoir.zeros(2, lanes * reservoir.width),
            )  # fmt: skip

        reservoir.for_groups(on_group, length)

    _for_members(network, work, Layouts.transpose)
    return torch.from_numpy(inputs_grad), torch.from_numpy(state_grad)


def adapt(
    network: Network, inputs: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    first, length = _spans(inputs, lengths)
    weights, states = network.link_weight.numpy().copy(), state.detach().numpy().copy()
    source = inputs.detach().numpy()

    def work(m: int) -> None:
        arrays = member_arrays(network, m)
        reservoir = Reservoir(arrays, adapting=True)  # its own, since the weights change
        reservoir.call(
            adapt_groups, _rows(np.ascontiguousarray(source[m])), states[m], first, length,
            np.ascontiguousarray(arrays.target_rate), float(arrays.adaptation_rate),
            reservoir.zeros(3, max(reservoir.size, len(length)) * reservoir.width),
        )  # fmt: skip
        weights[m] = reservoir.link_weight(arrays)

    for_each(work, range(len(weights)))
    return torch.from_numpy(weights), torch.from_numpy(states)


def forecast(
    network: Network, inputs: Tensor, state: Tensor, weight: Tensor, bias: Tensor, feedback: Tensor
) -> Tensor:
    first, length = _spans(inputs, None)
    outputs = _per_step(inputs, len(feedback), None)
    source, states = inputs.detach().numpy().copy(), state.detach().numpy().copy()
    readouts, biases, channels = map(array_of, (weight, bias.double(), feedback))

    def work(reservoir: Reservoir, m: int) -> None:
        count, padded = reservoir.neurons[:2]
        readout = np.zeros((len(channels), reservoir.size))
        readout[:, :count] = readouts[m, :, :count]
        readout[:, padded : padded + source.shape[3]] = readouts[m, :, count:]

        def on_group(group: slice) -> None:
            reservoir.call(
                forecast_group, _rows(source[m]), states[m, group], first[group], length[group],
                readout, biases[m], channels, _rows(outputs[m]),
            )  # fmt: skip

        reservoir.for_groups(on_group, length)

    _for_members(network, work)
    return torch.from_numpy(outputs)
