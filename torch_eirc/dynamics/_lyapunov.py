"""The Lyapunov spectrum of a fitted closed loop, by Benettin's method on its tangent map.

The loop is affine but for the sigmoid. So the trajectory and its tangent vectors take each step
together, as rows 0 and 1 to K of one batch, and only row 0 gets the constant terms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import holds, warn, whole_number
from .._inputs._arrays import as_tensor
from ..functional._dynamics import firing_rate, next_potential, rate_slope
from ..functional._network import Network, to_precise
from ..kernels._product import BagProduct
from ..nn.models._closed_loop import DivergenceWarning
from ..nn.models._computer import ReservoirComputer, closed_loop_of
from . import _field, _system
from ._reservoirs import RUNAWAY, parts_of, progress_bar
from ._stencil import changes, stepped

_STEPS, _FIELD_STEPS = 20_000, 2_000
_TRANSIENT = 0.1  # of the steps, run first so that the tangent vectors can align


class Loop(NamedTuple):
    """M reservoirs at P points, whose `potential` (M, P, N) has just consumed `drive` (M, P, F).

    `feed(rates, drive, one, step)` gives the next drive (M, 1 + K, P, F). `one` (1 + K, 1, 1) is
    the factor on constant terms.
    """

    network: Network
    potential: Tensor
    drive: Tensor
    feed: Callable[[Tensor, Tensor, Tensor, int], Tensor]
    steps: int
    shares: Tensor | None = None


def lyapunov_spectrum(model: Any, history: Any, count: int, *, steps: int | None = None) -> Tensor:
    """The `count` largest Lyapunov exponents of a model's closed loop, in nats per step.

    The model runs freely from the end of `history`. Beside those of the system that it has learned
    it has exponents of its reservoir's own, so trust only those above the reservoir's forgetting.

    Args:
        model: A `ReservoirComputer` that predicts its next input, a `FieldModel`, or a
            `SystemModel`, whose members' spectra are averaged.
        history: As in the model's `forecast`. For a `SystemModel` it is the pair
            `(inputs, first_outputs)` of `simulate`, on which the exponents are conditional.
        count: How many exponents.
        steps: How long to average: by default 20,000, or 2,000 for a field, or all the inputs.

    Returns:
        (count,) in float64, largest first. Divide by the time step for rates.
    """
    count = whole_number("count", count)
    with torch.no_grad():
        loop = _loop_of(model, history)
        if steps is not None:
            steps = whole_number("steps", steps)
            loop = loop._replace(steps=steps if loop.shares is None else min(steps, loop.steps))
        if count > (most := loop.potential[0].numel()):
            raise ValueError(f"count: expected at most {most}, the number of neurons, got {count}")
        spectra = _spectra(loop, count).sort(descending=True).values
        return spectra[0] if loop.shares is None else loop.shares @ spectra


def _spectra(loop: Loop, count: int) -> Tensor:
    network, size = loop.network, loop.potential.shape[2]
    product, state = BagProduct(network), torch.cat([loop.potential, loop.drive], 2).unsqueeze(1)
    members, _, points, width = state.shape
    generator = torch.Generator().manual_seed(0)
    shape = members, count, points, width
    tangents = torch.randn(shape, generator=generator, dtype=state.dtype, device="cpu")
    state = torch.cat([state, tangents.to(state.device)], 1)
    one = (torch.arange(1 + count, device=state.device) == 0).to(state.dtype).view(-1, 1, 1)
    total, skipped = state.new_zeros(members, count), max(int(_TRANSIENT * loop.steps), 1)
    with progress_bar("Lyapunov spectrum", loop.steps) as bar:
        for step in range(loop.steps + 1):
            potential, drive = state.split([size, width - size], 3)
            rate = firing_rate(network, potential[:, 0])
            moved = rate_slope(network, rate).unsqueeze(1) * potential[:, 1:]
            rates = torch.cat([rate.unsqueeze(1), moved], 1)
            drive = loop.feed(rates, drive, one, step).flatten(1, 2)
            recurrent = product(rates.flatten(1, 2))
            potential = next_potential(network, potential.flatten(1, 2), recurrent, drive)
            state = torch.cat([potential, drive], 2).view(members, 1 + count, points, width)
            basis, growth = torch.linalg.qr(state[:, 1:].flatten(2).mT)
            state[:, 1:] = basis.mT.unflatten(2, (points, width))
            if step >= skipped:
                total += growth.diagonal(dim1=1, dim2=2).abs().log()
            bar.update(step > 0)
    if not holds(state[:, 0, :, size:].abs() < RUNAWAY * (1 + loop.drive.abs().amax())):
        warn("the closed loop diverges, so its exponents describe no attractor", DivergenceWarning)
    return total / (loop.steps + 1 - skipped)


def _loop_of(model: Any, history: Any) -> Loop:
    if isinstance(model, _field.FieldModel):
        return _field_loop(model, history)
    if isinstance(model, _system.SystemModel):
        return _system_loop(model, history)
    if not isinstance(model, ReservoirComputer):
        raise TypeError(
            "model: expected a ReservoirComputer, a FieldModel or a SystemModel, got "
            f"{type(model).__name__}; for one member of an ensemble, pass ensemble.computer(k)"
        )
    network, *tensors = closed_loop_of(model, history)
    potential, drive, weight, bias = map(to_precise, tensors)

    def feed(rates: Tensor, drive: Tensor, one: Tensor, step: int) -> Tensor:
        return changes(rates, drive, weight) + one * bias

    return Loop(network.moved(bias.device).cast(bias.dtype), potential, drive, feed, _STEPS)


def _field_loop(model: _field.FieldModel, history: Any) -> Loop:
    _, fit = parts_of(model)
    history = as_tensor("history", history, fit["mean"].device)
    runner, patches, state, last = _field.started(model, history)
    drive, channels = patches.of(last), last.shape[2]

    def feed(rates: Tensor, drive: Tensor, one: Tensor, step: int) -> Tensor:
        change = changes(rates, drive, fit["weight"]) + one * fit["bias"]
        return patches.of(drive[..., :channels] + change, walls=one)

    return Loop(runner.network, stepped(runner, drive, state)[1], drive, feed, _FIELD_STEPS)


def _system_loop(model: _system.SystemModel, history: Any) -> Loop:
    if not isinstance(history, tuple) or len(history) != 2:
        raise ValueError("history: for a SystemModel, expected the pair (inputs, first_outputs)")
    _, fit = parts_of(model)
    _, runner, rows, state, _ = _system.started(model, *history)
    if rows.shape[1] > 1 or rows.shape[2] < 4:
        raise ValueError("history: expected one record, with inputs well beyond first_outputs")
    weight, bias = fit["weight"].unsqueeze(1), fit["bias"][:, None, None]

    def feed(rates: Tensor, drive: Tensor, one: Tensor, step: int) -> Tensor:
        inputs = one * rows[:, None, :, step + 1, : -bias.shape[3]]
        return torch.cat([inputs, changes(rates, drive, weight) + one * bias], 3)

    return Loop(runner.network, state, rows[:, :, 0], feed, rows.shape[2] - 3, fit["shares"])
