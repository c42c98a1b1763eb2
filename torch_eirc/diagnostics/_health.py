"""One call that measures a reservoir on given input and says what to change."""

import dataclasses
import textwrap
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..nn.layer._layer import EIReservoirLayer, layer_batch
from ._network import global_balance, growth_rate, record, spectral_radius
from ._rates import (
    SATURATED_ABOVE,
    SILENT_BELOW,
    Regime,
    classify,
    mean_correlation,
    neuron_entropy,
)

# Rules of thumb, which the paper's designed reservoirs typically pass.
_MOST_EXTREME = 0.05
_MOST_TARGET_ERROR = 0.1
_FASTEST_FORGETTING = -1.0
_TUNE = "call layer.design(inputs.mean(0)) or layer.adapt(inputs)"


@dataclasses.dataclass(frozen=True)
class HealthReport:
    """What `check_health` found. Print it for a summary.

    Attributes:
        regime: "silent", "saturated", "synchronized" or "active".
        mean_rate: Over neurons and time.
        mean_correlation: Over pairs of neurons.
        mean_entropy: Over neurons, in nats.
        global_balance: The mean summed incoming weight.
        extreme_fraction: The share of neurons whose mean rate is below 0.05 or above 0.95.
        target_error: The mean distance between a neuron's mean rate and its target.
        spectral_radius: Of the Jacobian at the mean rates.
        lyapunov_exponent: The largest, in nats per step.
        advice: One entry for each problem, with its remedy.
    """

    regime: Regime
    mean_rate: float
    mean_correlation: float
    mean_entropy: float
    global_balance: float
    extreme_fraction: float
    target_error: float
    spectral_radius: float
    lyapunov_exponent: float
    advice: tuple[str, ...] = ()

    @property
    def healthy(self) -> bool:
        """Whether there is nothing to change."""
        return not self.advice

    def __str__(self) -> str:
        lines = [f"{'regime':<18}{self.regime:>13}"]
        for name, value in vars(self).items():
            if isinstance(value, float):
                lines.append(f"{name.replace('_', ' '):<18}{value:>13.3f}")
        for entry in self.advice:
            lines.append(textwrap.fill(entry, 88, initial_indent="- ", subsequent_indent="  "))
        return "\n".join(lines if self.advice else [*lines, "Nothing to change."])


def check_health(
    layer: EIReservoirLayer, inputs: Tensor | np.ndarray, washout: int = 100
) -> HealthReport:
    """Run the layer on `inputs`, measure its dynamics and say what to change.

    Args:
        layer: The reservoir, which is left unchanged.
        inputs: One typical sequence, (T, F). A few thousand steps are enough.
        washout: Initial steps to leave out of every measurement.
    """
    whole = record(layer, inputs, washout)
    inputs = layer_batch(layer, "inputs", inputs).data[0]
    rates = whole[washout:]
    means = rates.mean(0, dtype=torch.float64)
    rate, correlation = means.mean().item(), mean_correlation(rates)
    extreme = (means < SILENT_BELOW) | (means > SATURATED_ABOVE)
    report = HealthReport(
        regime=classify(rate, correlation),
        mean_rate=rate,
        mean_correlation=correlation,
        mean_entropy=neuron_entropy(rates).mean().item(),
        global_balance=global_balance(layer),
        extreme_fraction=extreme.double().mean().item(),
        target_error=(means - layer.target_rate.cpu()).abs().mean().item(),
        spectral_radius=spectral_radius(layer, means),
        lyapunov_exponent=growth_rate(layer, whole, washout),
    )
    swing = (rates.amax(0) - rates.amin(0)).max().item() / torch.finfo(rates.dtype).eps
    clipped = ((rates < SILENT_BELOW) | (rates > SATURATED_ABOVE)).double().mean().item()
    advice = list(_advise(report, responds=swing > 100, clipped=clipped))
    # Runs that have had time to converge and have not must be on different attractors.
    if report.lyapunov_exponent * len(whole) < -20 and _depends_on_start(layer, inputs, whole[-1]):
        advice.append(
            "The reservoir settles into different states depending on where the input starts, so "
            "a readout can fail on a new sequence: call "
            "layer.design(inputs.mean(0), spectral_radius=0.9), or carry the state over."
        )
    return dataclasses.replace(report, advice=tuple(advice))


def _depends_on_start(layer: EIReservoirLayer, inputs: Tensor | np.ndarray, last: Tensor) -> bool:
    """Whether runs that start at other points in the first quarter end at other rates."""
    starts = {1 + k * len(inputs) // 32 for k in range(8)}
    ends = (record(layer, inputs[start:], 0)[-1] for start in starts if start < len(inputs) - 1)
    return any((end - last).abs().mean() > 0.01 for end in ends)


def _advise(report: HealthReport, responds: bool, clipped: float) -> Iterator[str]:
    if report.regime == "silent":
        # Tuning can at most remove all inhibition, which a high threshold still outweighs.
        yield f"The reservoir is silent: lower threshold to 0 or below, then {_TUNE}."
    elif report.regime == "saturated":
        yield f"The reservoir is saturated: {_TUNE}, or lower balance."
    elif report.regime == "synchronized":
        yield f"The neurons all move together: {_TUNE}, or raise balance towards 0."
    elif report.extreme_fraction > _MOST_EXTREME:
        yield f"{report.extreme_fraction:.0%} of the neurons stay near rate 0 or 1: {_TUNE}."
    elif report.target_error > _MOST_TARGET_ERROR:
        yield (
            f"Mean rates miss their targets by {report.target_error:.2f}: {_TUNE}. "
            "If you have, lower input_spread or scale the inputs to [0, 1]."
        )
    elif not responds:
        yield "The rates hardly move: raise input_spread, and check that the inputs vary."
    elif clipped > 0.5:
        yield (
            f"Neurons are near rate 0 or 1 for {clipped:.0%} of the time: "
            "lower input_spread or weight_scale, or scale the inputs to [0, 1]."
        )
    elif report.lyapunov_exponent < _FASTEST_FORGETTING:
        yield (
            "The reservoir forgets within a step or two: raise leak, "
            "or call layer.design(inputs.mean(0), spectral_radius=0.9)."
        )
    if report.lyapunov_exponent > 0:
        yield (
            "The reservoir is chaotic, so the same input gives different rates: lower "
            "weight_scale, or call layer.design(inputs.mean(0), spectral_radius=0.9)."
        )
