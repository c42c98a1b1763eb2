"""The two ways to take a stream's step: by the model's own parts, or on the fused CPU loops."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import check_finite
from ..._inputs._arrays import as_tensor
from ..._inputs._batch import Batch
from ..._runtime._torch import own_buffers
from ..execution._chunks import runner_of
from ..execution._fast_path import buffers_of, cache_of, is_plain
from ..readout._readout import RidgeReadout, readout_features
from ..readout._scaling import Scaling, Unscaled
from ..state._buffers import StoredReservoir, first_state, network_of
from ..state._fingerprint import stored_fingerprint

_NARROW = {np.dtype(np.float32), torch.float32, torch.float16, torch.bfloat16}


@dataclass(frozen=True, slots=True)
class Parts:
    layer: StoredReservoir
    readout: RidgeReadout | None = None
    scaling: Scaling | None = None

    @property
    def units(self) -> Scaling | Unscaled:
        return Unscaled() if self.scaling is None else self.scaling

    @property
    def state_size(self) -> int:
        """The potentials, then the last input if the scaling takes differences."""
        remembers = self.scaling is not None and self.scaling.remembers
        return self.layer.hidden_size + remembers * self.layer.input_size

    def answer_dtype(self, inputs: Any) -> torch.dtype:
        if self.scaling is not None:
            narrow = inputs.dtype in _NARROW
            return torch.float32 if narrow else torch.float64
        if self.readout is None:
            return self.layer.link_weight.dtype
        return own_buffers(self.readout)["weight"].dtype

    def tensors(self) -> Sequence[Tensor]:
        """The buffers that lead up to the rates."""
        if self.scaling is None:
            return buffers_of(self.layer)
        return (*buffers_of(self.layer), *own_buffers(self.scaling).values())


class Stepper:
    """Steps on any device. The `state` is a caller's, but always has an axis for the sequences."""

    def __init__(self, parts: Parts, state: Tensor | None) -> None:
        self.parts, self._state = parts, state
        self._device = parts.layer.link_weight.device

    def is_current(self) -> bool:
        """Whether this is still the way to step the parts."""
        return self.parts.layer.link_weight.device == self._device

    def state(self) -> Tensor | None:
        """A copy."""
        return None if self._state is None else self._state.clone()

    def fingerprint(self) -> Tensor | None:
        """That of the reservoir which took the last step."""
        return stored_fingerprint(self.parts.layer, lambda: network_of(self.parts.layer))

    def step(self, values: Any) -> Any:
        """The outputs (B, O) after `values` (B, F), which are NaN until the readout is fitted."""
        layer, readout, units = self.parts.layer, self.parts.readout, self.parts.units
        raw = Batch(as_tensor("x", values, self._device).reshape(-1, 1, layer.input_size))
        runner = runner_of(layer)
        drive, state = units.enter(raw, self._state, layer.hidden_size)
        drive = drive.to(runner.network.leak.dtype)
        check_finite("x", drive.data.squeeze(1))
        start = first_state(runner.network, drive, state).unsqueeze(0)
        _, rates, last = next(runner.chunks(drive.data.unsqueeze(0), start))
        self._state = units.leave(last.squeeze(0).to(layer.link_weight.dtype), raw)
        rates = rates.squeeze(0).to(layer.link_weight.dtype)
        if readout is None:
            return rates.squeeze(1)
        self._features = readout_features(readout, rates, drive.data)
        if not readout.fitted:
            return readout.weight.new_full((len(rates), readout.out_features), torch.nan)
        return units.outputs(readout(self._features), raw.data).squeeze(1)

    def features(self) -> np.ndarray:
        """What the readout saw in the last step, (B, N)."""
        return self._features.squeeze(1).cpu().double().numpy()


class FusedStepper(Stepper):
    """Reads the parts' buffers in place, and gives arrays that the next step overwrites."""

    def __init__(self, parts: Parts, state: Tensor | None, count: int, cache: Any) -> None:
        from ...kernels.cpu.reservoir._layer_cache import SampledGuard
        from ...kernels.cpu.streaming._step import FusedStep, Units

        super().__init__(parts, None)
        layer, readout, scaling = parts.layer, parts.readout, parts.scaling
        units, outputs = None, 0 if readout is None else readout.out_features
        if scaling is not None:
            units = Units(*(getattr(scaling, name).numpy() for name in Units._fields))
        self._fused = fused = FusedStep(cache, count, outputs, units)
        self._fingerprint: Tensor | None = None
        self._no_bias = np.zeros(outputs)
        self._guard, self._settings = SampledGuard(cache, parts.tensors()), self._present_settings()
        self._remembers = scaling is not None and scaling.remembers
        if state is not None:
            values, size = state.double().numpy(), layer.hidden_size
            fused.potential[:], fused.fresh[0] = values[:, :size], False
            if self._remembers:
                fused.previous[:] = values[:, size:]

    def fingerprint(self) -> Tensor | None:
        if self._fingerprint is None:  # any change makes another stepper
            self._fingerprint = super().fingerprint()
        return self._fingerprint

    def _present_settings(self) -> tuple[float, str]:
        return self.parts.layer.steepness, self.parts.layer.backend

    def is_current(self) -> bool:
        return self._guard.is_valid(self.parts.tensors()) and (
            self._present_settings() == self._settings
        )

    def state(self) -> Tensor | None:
        fused = self._fused
        if fused.fresh[0]:
            return None
        parts = (fused.potential, fused.previous)[: 1 + self._remembers]
        return torch.from_numpy(np.concatenate(parts, 1))

    def step(self, values: Any) -> Any:
        fused = self._fused
        fused.raw[...] = values.cpu().double().numpy() if isinstance(values, Tensor) else values
        if not fused.enter():
            check_finite("x", torch.from_numpy(fused.raw))
            check_finite("x", torch.from_numpy(fused.drive))  # finite, but not in this dtype
        fused.advance()
        if (readout := self.parts.readout) is None:
            return fused.rates
        buffers = own_buffers(readout)
        weight, bias = buffers["weight"].numpy(), buffers["bias"]
        if not readout.fitted:
            fused.outputs[:] = np.nan
        elif not fused.leave(weight, self._no_bias if bias is None else bias.numpy()):
            raise ValueError(f"readout: its weight of shape {weight.shape} does not fit the layer")
        return fused.outputs

    def features(self) -> np.ndarray:
        fused, readout = self._fused, self.parts.readout
        assert readout is not None
        if readout.in_features == fused.rates.shape[1]:
            return fused.rates
        return np.concatenate([fused.rates, fused.drive], 1)


def stepper_for(parts: Parts, state: Tensor | None, count: int) -> Stepper:
    buffers = [*parts.tensors(), *(() if parts.readout is None else parts.readout.buffers())]
    cache = cache_of(parts.layer, any_size=True) if all(map(is_plain, buffers)) else None
    return Stepper(parts, state) if cache is None else FusedStepper(parts, state, count, cache)
