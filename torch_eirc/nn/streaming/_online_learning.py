"""What a stream does with a target: checking it, and keeping the model's readout current."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import check_finite
from ..._inputs._arrays import as_step
from ..._inputs._columns import Columns
from ..readout._readout import assume, assumptions_of, rls_of, store_step
from ._steppers import Parts, Stepper

_LARGEST = 1e18  # its square still fits float32


class Learning:
    def __init__(self, parts: Parts) -> None:
        assert parts.readout is not None
        self._parts, self._readout = parts, parts.readout

    def step(self, stepper: Stepper, inputs: Any, target: Any, forgetting: float) -> Any:
        """Take the step, and learn from it. Bad arguments are refused before any change."""
        readout, lead = self._readout, tuple(inputs.shape[:-1])
        wanted = as_step("target", target, readout.out_features, self._columns, lead)
        wanted, rows = _rows("target", wanted), _rows("x", inputs)
        if (scaling := self._parts.scaling) is not None:
            pair = (torch.from_numpy(a).to(scaling.carry.device) for a in (wanted, rows))
            wanted = scaling.values(*pair).cpu().numpy()
        rls = rls_of(readout)

        outputs = stepper.step(inputs)
        features, state = stepper.features(), stepper.state()
        if state is None or not np.isfinite(features).all():
            raise ValueError("x: the potentials overflow; scale the inputs down, and start again")
        rls.learn(features, wanted, forgetting)
        store_step(readout, rls, forgetting)
        # As in `partial_fit`, the readout follows its reservoir, and a large state is not kept.
        state = state if lead else state[0]
        kept = state.cpu() if len(features) <= self._parts.layer.hidden_size else None
        known = replace(assumptions_of(readout), reservoir=stepper.fingerprint(), last_state=kept)
        assume(readout, known)
        return outputs

    def _columns(self) -> Columns:
        return assumptions_of(self._readout).target_columns


def _rows(name: str, values: Any) -> np.ndarray:
    """Checked float64 (B, width) on the CPU."""
    values = values.cpu().double().numpy() if isinstance(values, Tensor) else values
    rows = values.astype(np.float64).reshape(-1, values.shape[-1])
    if not np.abs(rows).max() < _LARGEST:
        check_finite(name, torch.from_numpy(rows.reshape(values.shape)))
        raise ValueError(f"{name}: expected values below {_LARGEST:g} to learn from; scale them")
    return rows
