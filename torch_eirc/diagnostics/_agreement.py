"""Whether a back end on a device gives the CPU's answers, on each path that a user can take."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence

from ..kernels.gpu._choice import obstacle_on, without_fallback
from ..nn.layer._layer import EIReservoirLayer
from ..nn.models._computer import ReservoirComputer
from ..nn.models._ensemble import EIReservoirEnsemble
from ..nn.readout._readout import RidgeReadout
from ..nn.recurrent._lstm import EIReservoirLSTM
from ..nn.recurrent._rnn import EIReservoirRNN

TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-9}
_CHANNELS, _STEPS = 3, 6


class Setup(NamedTuple):
    """One way to compute. All setups of a size build the same layers and inputs."""

    backend: str
    device: torch.device
    dtype: torch.dtype
    size: int

    def layer(self, seed: int = 0, **options: Any) -> EIReservoirLayer:
        # A gentle sigmoid, so that the dynamics do not magnify rounding.
        settings = {"steepness": 4.0, "leak": 0.2, "input_spread": 1.0, "adaptation_rate": 0.01}
        where = {"backend": self.backend, "device": self.device, "dtype": self.dtype}
        options = {**settings, **where, **options}
        return EIReservoirLayer(_CHANNELS, self.size, seed=seed, **options)

    def inputs(self, batch: int) -> Tensor:
        generator = torch.Generator().manual_seed(batch)
        values = torch.rand(batch, _STEPS, _CHANNELS, generator=generator, dtype=torch.float32)
        return values.to(self.device, self.dtype)


def recurrent_model(kind: Any, backend: str, *sizes: int, **options: Any) -> nn.Module:
    """An `EIReservoirLSTM` or an `EIReservoirRNN`, whose reservoirs hold its back end."""
    model = kind(*sizes, **options)
    for module in model.modules():
        if hasattr(module, "backend"):
            module.backend = backend
    return model


def backends_on(device: torch.device) -> list[str]:
    """The back ends to check there. On CUDA that includes a Triton that is missing."""
    fused = ["numba"] if device.type == "cpu" else []
    if device.type == "cuda" or obstacle_on(device) is None:
        fused.append("triton")
    return [*fused, "torch"]


def difference(path: str, setup: Setup) -> float:
    """The greatest difference from float64 on the CPU, over the greatest value if that passes 1."""
    backend = "torch" if setup.backend == "numba" else "numba"
    reference = Setup(backend, torch.device("cpu"), torch.float64, setup.size)
    with without_fallback(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # advice on these toy models would mislead
        actual, expected = (_flat(PATHS[path](each)) for each in (setup, reference))
    return float((actual - expected).abs().max() / expected.abs().max().clamp(min=1))


def _flat(results: Sequence[Tensor]) -> Tensor:
    return torch.cat([result.detach().cpu().double().flatten() for result in results])


def _ragged(inputs: Tensor) -> Any:
    lengths = [_STEPS - index % _STEPS for index in range(len(inputs))]
    return pack_padded_sequence(inputs, lengths, batch_first=True, enforce_sorted=False)


def _run(setup: Setup) -> Sequence[Tensor]:
    return setup.layer()(setup.inputs(2))


def _gradient(setup: Setup, **options: Any) -> Sequence[Tensor]:
    inputs = setup.inputs(3).requires_grad_()
    rates, state = setup.layer(**options)(_ragged(inputs))
    (gradient,) = torch.autograd.grad(rates.data.square().sum() + state.sum(), inputs)
    return rates.data, state, gradient


def _adapt(setup: Setup, batch: int) -> Sequence[Tensor]:
    layer = setup.layer()
    return layer.adapt(_ragged(setup.inputs(batch))), layer.link_weight, layer.local_balance()


def _design(setup: Setup) -> Sequence[Tensor]:
    layer = setup.layer()
    layer.design(0.5)
    return layer.link_weight, layer.local_balance()


def _forecast(setup: Setup) -> Sequence[Tensor]:
    inputs = setup.inputs(2)
    readout = RidgeReadout(setup.size, _CHANNELS, 1.0, device=setup.device, dtype=setup.dtype)
    model = ReservoirComputer(setup.layer(), readout).fit(inputs[:, :-1], inputs[:, 1:])
    return [model.forecast(inputs, _STEPS)]


def _ensemble(setup: Setup) -> Sequence[Tensor]:
    ensemble, inputs = EIReservoirEnsemble([setup.layer(0), setup.layer(1)]), setup.inputs(1)
    return ensemble.adapt(inputs), *ensemble(inputs)


def _edited(setup: Setup) -> Sequence[Tensor]:
    """A kept layout must follow new weights, and give way to new wiring with a long row."""
    layer, inputs = setup.layer(), setup.inputs(2)
    results = [*layer(inputs)]
    layer.link_weight.mul_(0.5)
    results += layer(inputs)
    layer.link_target[: setup.size] = 0
    return [*results, *layer(inputs)]


def _recurrent(kind: Any, setup: Setup) -> Sequence[Tensor]:
    options = {"bidirectional": True, "seed": 0, "device": setup.device, "dtype": setup.dtype}
    model = recurrent_model(kind, setup.backend, _CHANNELS, setup.size, **options)
    inputs = setup.inputs(2).requires_grad_()
    output, (h_n, c_n) = model(_ragged(inputs))
    loss = output.data.square().sum() + c_n.sum()
    return output.data, h_n, c_n, *torch.autograd.grad(loss, [inputs, *model.parameters()])


PATHS: dict[str, Callable[[Setup], Sequence[Tensor]]] = {
    "run": _run,
    "ragged gradient": _gradient,
    "sparse gradient": lambda setup: _gradient(setup, degree=max(1, setup.size / 100)),
    "adapt, 2 sequences": lambda setup: _adapt(setup, 2),
    "adapt, 12 sequences": lambda setup: _adapt(setup, 12),
    "design": _design,
    "fit and forecast": _forecast,
    "ensemble": _ensemble,
    "edits between calls": _edited,
    "EIReservoirLSTM": partial(_recurrent, EIReservoirLSTM),
    "EIReservoirRNN": partial(_recurrent, EIReservoirRNN),
}
