"""A layer or a reservoir computer, one step at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import check_finite, number_in
from ..._inputs._arrays import as_step, as_tensor
from ..._inputs._columns import Columns
from ..readout._readout import assumptions_of, require_fit
from ._online_learning import Learning
from ._steppers import Parts, Stepper, stepper_for

_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


class Stream:
    """A model that carries its own state from step to step. A model's `stream` method makes one.

    It follows later changes to the model, and what it learns goes straight into the model's
    readout. It records no gradients, calls no hooks, and is for one thread at a time.

    Example:
        >>> from torch_eirc import EIReservoirLayer, ReservoirComputer, RidgeReadout
        >>> model = ReservoirComputer(EIReservoirLayer(1, 50, seed=0), RidgeReadout(50, 1))
        >>> stream, wave = model.stream(), np.sin(np.arange(501) / 5)
        >>> outputs = [stream.step(wave[t], target=wave[t + 1]) for t in range(500)]
        >>> bool(abs(outputs[-1][0] - wave[500]) < 0.01)
        True
    """

    def __init__(
        self,
        parts: Parts,
        state: Any = None,
        forgetting: float = 1.0,
        notice_changes: Callable[[], None] | None = None,
    ) -> None:
        self._parts, self._notice_changes = parts, notice_changes
        self._learning = None if parts.readout is None else Learning(parts)
        self.forgetting = forgetting
        self._stepper: Stepper | None = None
        self.state = state

    @property
    def forgetting(self) -> float:
        """Each step with a target multiplies the weight of all earlier samples by this."""
        return self._forgetting

    @forgetting.setter
    def forgetting(self, value: float) -> None:
        self._forgetting = number_in("forgetting", value, "(0, 1]")

    @property
    def state(self) -> Tensor | None:
        """A copy of the state, as the model's own calls take it; `None` for a fresh one.

        Assign to it to start again, or to carry on from elsewhere.
        """
        if self._stepper is None:
            return None if self._first is None else self._first.reshape(*self._lead, -1).clone()
        state = self._stepper.state()
        return state if state is None or self._lead else state[0]

    @state.setter
    def state(self, state: Any) -> None:
        lead: tuple[int, ...] = ()
        if state is not None:
            state = as_tensor("state", state, self._parts.layer.link_weight.device).detach()
            lead, width = tuple(state.shape[:-1]), self._parts.state_size
            if state.shape[-1:] != (width,) or len(lead) > 1 or not state.numel():
                raise ValueError(
                    f"state: expected shape ({width},) or (B, {width}), got {tuple(state.shape)}; "
                    "pass the state of an earlier call, or None"
                )
            check_finite("state", state)
            state = state.reshape(-1, width).clone()
        self._first, self._lead, self._stepper = state, lead, None
        self._shape: tuple[int, ...] | None = None  # of the inputs, while the stepper stands

    def step(self, x: Any, target: Any = None) -> Any:
        """Return the output after one input. With a `target` for that output, then learn from it.

        Args:
            x: (F,), or (B, F) for as many sequences at every step. With one channel, a number.
            target: (O,) or (B, O). With one output, the last axis may be left out.

        Returns:
            Outputs (O,) or (B, O), or a layer's rates: a tensor for a tensor, and else an array.
            Until the readout has had a first sample, they are NaN.
        """
        parts, stepper = self._parts, self._stepper
        values = as_step("x", x, parts.layer.input_size, self._columns)
        if stepper is None or values.shape != self._shape or not stepper.is_current():
            stepper = self._restart(tuple(values.shape))
        if target is None:
            if parts.readout is not None:
                require_fit(parts.readout)
            outputs = stepper.step(values)
        elif self._learning is None:
            raise ValueError("target: a layer learns nothing; use a ReservoirComputer's stream")
        else:
            outputs = self._learning.step(stepper, values, target, self._forgetting)
        return self._answer(outputs if self._lead else outputs[0], values, isinstance(x, Tensor))

    def _columns(self) -> Columns:
        readout = self._parts.readout
        return None if readout is None else assumptions_of(readout).columns

    def _restart(self, shape: tuple[int, ...]) -> Stepper:
        """A stepper for the model as it is now, which takes over the state."""
        state, size = self.state, self._parts.layer.input_size
        if state is not None and shape[:-1] != self._lead:
            raise ValueError(
                f"x: expected shape {(*self._lead, size)}, like the stream's state, got {shape}; "
                "for other sequences, assign to state or open another stream"
            )
        if self._notice_changes is not None:
            self._notice_changes()
        count, device = shape[0] if shape[:-1] else 1, self._parts.layer.link_weight.device
        state = None if state is None else state.reshape(count, -1).to(device)
        self._stepper = stepper_for(self._parts, state, count)
        self._lead, self._shape = shape[:-1], shape
        return self._stepper

    def _answer(self, outputs: Any, values: Any, wants_tensor: bool) -> Any:
        """A copy in the caller's kind of array, and in the precision of the model's own calls."""
        dtype = self._parts.answer_dtype(values)
        if isinstance(outputs, np.ndarray):
            outputs = outputs.astype(_NUMPY.get(dtype, np.float32))
            return torch.from_numpy(outputs) if wants_tensor else outputs
        if wants_tensor:
            return outputs.to(dtype)
        return outputs.to("cpu", dtype if dtype in _NUMPY else torch.float32).numpy()

    def __getstate__(self) -> dict[str, Any]:
        state = self.state
        first = None if state is None else state.reshape(-1, state.shape[-1])
        return self.__dict__ | {"_first": first, "_stepper": None}
