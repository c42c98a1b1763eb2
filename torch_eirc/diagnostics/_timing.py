"""How long a layer's calls take on a device, and a training step, beside torch's own modules."""

import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..kernels.gpu._choice import without_fallback
from ..nn.execution._chunks import runner_of
from ..nn.layer._layer import EIReservoirLayer
from ..nn.recurrent._lstm import EIReservoirLSTM
from ..nn.recurrent._rnn import EIReservoirRNN
from ._agreement import recurrent_model

GRU, LSTM = "nn.GRU", "nn.LSTM"
RECURRENT = EIReservoirLSTM, EIReservoirRNN
CASES = [
    ("run", 1),
    ("run", 32),
    ("run and backward", 32),
    ("adapt", 1),
    ("adapt", 32),
    ("forecast", 1),
]  # each with its batch size
_REPEATS, _ENOUGH_SECONDS = 5, 1.0


def seconds(
    action: str, batch: int, contender: str, device: torch.device, size: int, steps: int
) -> float | None:
    """The median time of a warm call in float32, or None for what a GRU does not do.

    `contender` is a back end's name, or `GRU`.
    """
    inputs = torch.rand(batch, steps, 1, dtype=torch.float32, device=device)
    call = _call(action, _model(contender, size).to(device, torch.float32), inputs)
    return None if call is None else _median_seconds(call, device)


def training_seconds(
    kind: type, batch: int, contender: str, device: torch.device, size: int, steps: int
) -> float:
    """The same for a step of SGD on one `kind` of `RECURRENT` with a back end, or on `LSTM`."""
    is_ours = contender != LSTM
    model = recurrent_model(kind, contender, size, size) if is_ours else nn.LSTM(size, size)
    optimizer = torch.optim.SGD(model.to(device, torch.float32).parameters(), 1e-3)
    inputs = torch.rand(steps, batch, size, dtype=torch.float32, device=device)

    def step() -> None:
        optimizer.zero_grad()
        model(inputs)[0].square().mean().backward()
        optimizer.step()

    return _median_seconds(step, device)


def _median_seconds(call: Callable[[], object], device: torch.device) -> float:
    times: list[float] = []
    with without_fallback():
        _timed(call, device)  # compiles
        while len(times) < _REPEATS and sum(times) < _ENOUGH_SECONDS:
            times.append(_timed(call, device))
    return statistics.median(times)


def _model(contender: str, size: int) -> nn.Module:
    if contender == GRU:
        return nn.GRU(1, size, batch_first=True).requires_grad_(False)  # as a reservoir's weights
    return EIReservoirLayer(1, size, seed=0, backend=contender)


def _call(action: str, model: nn.Module, inputs: Tensor) -> Callable[[], object] | None:
    if action == "run":
        return lambda: model(inputs)
    if action == "run and backward":
        inputs.requires_grad_()
        return lambda: torch.autograd.grad(model(inputs)[0].sum(), inputs)
    if not isinstance(model, EIReservoirLayer):
        return None
    if action == "adapt":
        return lambda: model.adapt(inputs)
    runner, size = runner_of(model), model.hidden_size
    state, bias = inputs.new_zeros(1, len(inputs), size), inputs.new_zeros(1, 1)
    mean_rate = inputs.new_full((1, 1, size), 1 / size)
    return lambda: runner.closed_loop(inputs.unsqueeze(0), state, mean_rate, bias, [0])


def _timed(call: Callable[[], object], device: torch.device) -> float:
    _finish(device)
    start = time.perf_counter()
    call()
    _finish(device)
    return time.perf_counter() - start


def _finish(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
