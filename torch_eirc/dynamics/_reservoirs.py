"""What the models of systems and of fields share: how their reservoirs are drawn, read and kept."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..functional._dynamics import target_potential
from ..functional._network import Network
from ..functional.ridge._normal_equations import cholesky_weights
from ..functional.ridge._statistics import Statistics
from ..functional.wiring._balanced import STEEPNESS, BalancedWiring
from ..nn.execution._chunks import Runner
from ..nn.layer._layer import EIReservoirLayer
from ..nn.models._base import keeping_dtype
from ..nn.models._ensemble import EIReservoirEnsemble, networks_of
from ..nn.models._serialization import Serializable
from ..nn.state._versioned import Composite, Versioned, as_text, check_shapes, from_text

RUNAWAY = 1e3  # in deviations of the data: outputs stop here, so that nothing overflows
_SKIP = 10.0  # size of an input as a feature, over that of all rates: it is hardly penalised


def draw_layer(
    gains: Any, size: int, radius: float, leak: Any, spread: float, seed: int
) -> EIReservoirLayer:
    """A balanced float64 reservoir. Inputs times `gains` (F, F) move log-odds by about their norm.

    `leak` is one value or `size`. It slows each neuron down, and moves no fixed point.
    """
    count = len(gains)
    wiring = BalancedWiring(count, size, "random", radius, 0.0, count**0.5, spread)
    place: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
    layer = EIReservoirLayer(count, size, wiring=wiring, steepness=STEEPNESS, seed=seed, **place)
    layer.design(0.0)
    layer.leak.copy_(torch.as_tensor(leak, **place))
    rate = 1 - layer.leak
    layer.link_weight.mul_(rate[layer.link_target.long()])
    layer.input_weight.copy_(rate[:, None] * layer.input_weight @ torch.as_tensor(gains, **place))
    return layer


def settled(runner: Runner, first: Tensor, steps: int) -> Tensor:
    """The potentials (M, B, N) after the inputs `first` (M, B, 1, F) have lasted for `steps`."""
    rest = target_potential(runner.network).unsqueeze(1).expand(-1, first.shape[1], -1)
    return runner.last_state(first.expand(-1, -1, steps, -1), rest) if steps else rest


def ridge_path(sums: Statistics, size: int, ridges: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Weights (R, O, N + F) and biases (R, O) on `size` rates and standardised inputs.

    A ridge is a share of the rates' summed variance, so it means the same at any input gain.
    """
    scale = torch.full_like(sums.feature_mean, _SKIP) / sums.weight.sqrt()
    scale[:size] = (sums.gram.diagonal()[:size].sum() + 1e-20 * sums.weight).rsqrt()
    column = scale.unsqueeze(1)
    gram, cross = column * sums.gram * scale, column * sums.cross
    weight = (column * cholesky_weights(gram, cross, scale.new_tensor(ridges))[0]).nan_to_num(0).mT
    return weight, sums.target_mean - weight @ sums.feature_mean


def bounded(values: Tensor) -> Tensor:
    return values.nan_to_num(RUNAWAY).clamp(-RUNAWAY, RUNAWAY)


def far_outside(values: Tensor, span: Tensor, margin: float) -> Tensor:
    """Where `values` (..., C) pass the ends in `span` (2, C) by `margin` times its width."""
    low, high = span
    slack = margin * (high - low) + 1e-6
    return (values < low - slack) | (values > high + slack)


def progress_bar(title: str, total: int) -> Any:
    """It shows only once the work has taken a few seconds."""
    return tqdm(desc=title, total=total, delay=3, leave=False, bar_format="{l_bar}{bar}| {elapsed}")


def span_of(values: Tensor) -> Tensor:
    return torch.stack([values.amin(0), values.amax(0)])


class Fit(Versioned):
    """Named tensors, and the plain `settings` without which they mean nothing."""

    def __init__(self, settings: dict[str, Any], **tensors: Tensor) -> None:
        super().__init__()
        self.settings = from_text("settings", as_text(settings))  # as they will be after loading
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.clone(memory_format=torch.contiguous_format))

    def __getitem__(self, name: str) -> Tensor:
        return self.get_buffer(name)

    def _extra_entries(self) -> dict[str, Tensor]:
        return {"settings": as_text(self.settings)}

    def _check(self, entries: dict[str, Tensor]) -> None:
        check_shapes(entries, {name: value.shape for name, value in self.named_buffers()})
        from_text("settings", entries["settings"])

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        self.settings = from_text("settings", entries["settings"])


class DynamicalModel(Composite, Serializable):
    """Reservoirs in closed loop. They stay in float64, since their readouts need its digits."""

    def __init__(self, layers: Sequence[EIReservoirLayer], fit: Fit) -> None:
        super().__init__()
        self._reservoirs, self._fit = EIReservoirEnsemble(layers), fit

    @property
    def report(self) -> dict[str, Any]:
        """What the search chose, and its error on held-out data."""
        return from_text("report", as_text(self._fit.settings["report"]))

    def _config(self) -> dict[str, Any]:
        shapes = {name: list(value.shape) for name, value in self._fit.named_buffers()}
        return {"reservoirs": list(self._reservoirs.input_weight.shape), "shapes": shapes}

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        members, size, inputs = config["reservoirs"]
        layer = draw_layer(np.eye(inputs), size, 0.0, 0.0, 0.0, 0)
        blank = {name: layer.leak.new_zeros(shape) for name, shape in config["shapes"].items()}
        return cls([layer] * members, Fit({}, **blank))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(keeping_dtype(fn), recurse)


def parts_of(model: DynamicalModel) -> tuple[Runner, Fit]:
    return Runner(model._reservoirs.backend, networks_of(model._reservoirs)), model._fit


def repeated(network: Network, count: int) -> Network:
    """One reservoir as `count` members, each of which can have its own readout."""
    return Network(*(tensor.expand(count, *tensor.shape[1:]) for tensor in network))
