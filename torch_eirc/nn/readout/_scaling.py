"""The maps between a user's units and a reservoir's, and the record of how they were chosen."""

from dataclasses import asdict, dataclass
from typing import Self

import torch
from torch import Tensor

from ..._inputs._batch import Batch, as_state
from ..state._exact_buffer import traceable
from ..state._versioned import Versioned, as_text, check_entry, check_shapes, from_text


@dataclass(frozen=True)
class AutoFitReport:
    """What `auto_fit` chose.

    Attributes:
        wiring: "random", or "ring" when one strong loop through all neurons holds a long memory.
        radius: Nominal spectral radius of the recurrent Jacobian, before the leak.
        leak: The share of its potential that a neuron keeps at each step.
        input_gain: Typical change in a rate's log-odds that the input causes.
        target_spread: The target rates' log-odds lie within this distance of 0.
        noise: Noise on the inputs while fitting, in their deviations. It steadies forecasts.
        differenced: Input channels that enter as changes, because their level drifts.
        constant: Input channels that carried no information, and are ignored.
        washout: Steps left out at the start of each sequence.
        ridge: The readout's penalty.
        validation_error: Held-out squared error of one output step, over the targets' variance.
        validation_horizon: Length of the held-out forecasts that were judged; 0 in open loop.
        candidates: Settings that were compared.
    """

    wiring: str
    radius: float
    leak: float
    input_gain: float
    target_spread: float
    noise: float
    differenced: tuple[int, ...]
    constant: tuple[int, ...]
    washout: int
    ridge: float
    validation_error: float
    validation_horizon: int
    candidates: int


class Scaling(Versioned):
    """Raw inputs x become the layer's drive, and the readout's values become raw outputs y:

    drive = (x - differenced * previous x - input_mean) / input_scale
    y = carry @ x + output_mean + output_scale * value
    """

    differenced: Tensor
    input_mean: Tensor
    input_scale: Tensor
    carry: Tensor
    output_mean: Tensor
    output_scale: Tensor

    def __init__(self, report: AutoFitReport | None = None, **buffers: Tensor) -> None:
        super().__init__()
        with torch.inference_mode(False):
            for name, value in buffers.items():
                self.register_buffer(name, value.clone())
        self.remembers = bool(self.differenced.any())  # whether the state holds the last input
        self.report = report

    @classmethod
    def blank(cls, inputs: int, outputs: int) -> Self:
        """Room to load a saved scaling into."""
        zeros = torch.zeros((), dtype=torch.float64, device="cpu").new_zeros
        sizes = {"input_mean": [inputs], "input_scale": [inputs], "carry": [outputs, inputs]}
        sizes |= {"output_mean": [outputs], "output_scale": [outputs]}
        buffers = {name: zeros(size) for name, size in sizes.items()}
        return cls(None, differenced=zeros(inputs).bool(), **buffers)

    def enter(self, inputs: Batch, state: Tensor | None, size: int) -> tuple[Batch, Tensor | None]:
        """The drive and state of a layer of `size` neurons, from the caller's."""
        previous = None
        if self.remembers and state is not None:
            count, _, channels = inputs.data.shape
            holding = ", the potentials and then the last input"
            state = as_state(state, (count, size + channels), inputs, holding)
            previous, state = state[:, size:].double(), inputs.restore_state(state[:, :size])
        return inputs.holding(self.drive(inputs.data, previous)), state

    def drive(self, inputs: Tensor, previous: Tensor | None) -> Tensor:
        """Scale `inputs` (B, T, F). Without `previous` (B, F), the first change is the mean one."""
        inputs = inputs.double()
        if self.remembers:
            first = inputs[:, 0] - self.input_mean if previous is None else previous
            before = torch.cat([first.unsqueeze(1), inputs[:, :-1]], 1)
            inputs = torch.where(traceable(self.differenced), inputs - before, inputs)
        return (inputs - self.input_mean) / self.input_scale

    def values(self, targets: Tensor, inputs: Tensor) -> Tensor:
        """What the readout must give for these raw targets."""
        return (targets.double() - self._carried(inputs) - self.output_mean) / self.output_scale

    def outputs(self, values: Tensor, inputs: Tensor) -> Tensor:
        """The inverse of `values`."""
        return values * self.output_scale + self.output_mean + self._carried(inputs)

    def _carried(self, inputs: Tensor) -> Tensor | float:
        return inputs.double() @ self.carry.T if self.remembers else 0.0

    def loop(self, fed: list[int]) -> tuple[Tensor, Tensor] | None:
        """(a, b) such that the next drive of channels `fed` is a * value + b, if there are any.

        There are when each output carries exactly the level that its channel's drive leaves out.
        """
        if not torch.equal(self.carry, self.differenced.diag()[fed].to(self.carry)):
            return None
        scale = self.input_scale[fed]
        return self.output_scale / scale, (self.output_mean - self.input_mean[fed]) / scale

    def leave(self, potential: Tensor, inputs: Batch) -> Tensor:
        """The caller's state: the potentials (B, N), then the last input if it will be needed."""
        if self.remembers:
            potential = torch.cat([potential, inputs.last_step().double()], 1)
        return inputs.restore_state(potential)

    def answer(self, outputs: Tensor, inputs: Batch) -> Tensor:
        return in_precision_of(inputs.data, outputs)

    def _extra_entries(self) -> dict[str, Tensor]:
        return {"report": as_text(None if self.report is None else asdict(self.report))}

    def _check(self, entries: dict[str, Tensor]) -> None:
        check_shapes(entries, {name: value.shape for name, value in self.named_buffers()})
        for name in ("input_scale", "output_scale"):
            check_entry(name, entries[name] != 0, "values other than 0")
        _read_report(entries["report"])

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        self.report = _read_report(entries["report"])
        self.remembers = bool(entries["differenced"].any())


def in_precision_of(question: Tensor, outputs: Tensor) -> Tensor:
    """Float64 `outputs` in the precision of the `question`, but at least float32."""
    if question.is_floating_point():
        return outputs.to(torch.promote_types(question.dtype, torch.float32))
    return outputs


def _read_report(entry: Tensor) -> AutoFitReport | None:
    if (fields := from_text("report", entry)) is None:
        return None
    try:
        for name in ("differenced", "constant"):
            fields[name] = tuple(fields[name])
        return AutoFitReport(**fields)
    except (TypeError, KeyError) as error:
        raise ValueError("its report is damaged") from error


class Unscaled:
    """Stands in for the `Scaling` of a model that works in its reservoir's own units."""

    def enter(self, inputs: Batch, state: Tensor | None, size: int) -> tuple[Batch, Tensor | None]:
        return inputs, state

    def leave(self, potential: Tensor, inputs: Batch) -> Tensor:
        return inputs.restore_state(potential)

    def _unchanged(self, values: Tensor, inputs: object) -> Tensor:
        return values

    values = outputs = answer = _unchanged
