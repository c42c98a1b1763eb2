"""Many reservoirs of one size, evaluated as a batch."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import _checks as check
from ..._inputs._arrays import as_tensor
from ..._inputs._batch import Batch, as_batch, as_state, matching_batch
from ..._inputs._columns import Columns, columns_of, in_column_order
from ..._runtime._torch import has_values
from ...functional._design import DesignReport, design
from ...functional._dynamics import target_potential
from ...functional._network import Network, row_sums
from ...functional.ridge._normal_equations import Solution, read_out, solve
from ...functional.ridge._statistics import measure, merge
from ...kernels import _ops as ops
from ..execution._chunks import CHUNK_BYTES, Runner, chunk_steps
from ..layer._layer import EIReservoirLayer, describe_layer, design_arguments, rebuild_layer
from ..readout._assumptions import ASSUMPTION_ENTRIES, OMITTED, Assumptions, kept_state
from ..readout._readout import RidgeReadout, check_gram_fits, checked_ridge, refit
from ..state._buffers import ReservoirBuffers, stream_to_keep_for, with_frozen_wiring, working_dtype
from ..state._exact_buffer import traceable
from ..state._fingerprint import stored_fingerprint, warn_if_changed
from ..state._integrity import CHECKSUM, LINK_BUFFERS, NEURON_BUFFERS, SETTINGS
from ..state._kept import kept, may_keep
from ..state._versioned import check_shapes, plain, replace_buffer
from ._computer import ReservoirComputer
from ._fit_checks import Run, find_problems

_STACKED = (*LINK_BUFFERS, *NEURON_BUFFERS, "excitatory")
_READOUT = ("readout_weight", "readout_bias", "fitted_ridge")


class EIReservoirEnsemble(ReservoirBuffers):
    """M reservoirs with their own seeds and settings, run, tuned and fitted together.

    Inputs are shared, (T, F) or (B, T, F), or with `per_member=True` they are (M, T, F) or
    (M, B, T, F); targets follow the inputs. Results and states lead with M. `fit`, `predict` and
    `forecast` work through members and time in pieces, so their memory is bounded.

    Args:
        layers: Layers with the same sizes, dtype and device. Their weights are copied.
        backend: As for a layer; by default the first layer's.

    Attributes:
        readout_weight: Each member's solution, with `readout_bias` and `fitted_ridge`.

    Example:
        >>> layers = [EIReservoirLayer(1, 100, seed=seed, balance=-seed / 4) for seed in range(5)]
        >>> rates, state = EIReservoirEnsemble(layers)(torch.rand(30, 1))
        >>> rates.shape, state.shape
        (torch.Size([5, 30, 100]), torch.Size([5, 100]))
    """

    readout_weight: Tensor | None
    readout_bias: Tensor | None

    _OPTIONAL: ClassVar = dict.fromkeys((CHECKSUM, *_READOUT), torch.float64) | ASSUMPTION_ENTRIES
    _assumptions = Assumptions()

    def __init__(self, layers: Sequence[EIReservoirLayer], backend: str | None = None) -> None:
        super().__init__()
        layers = list(layers) if isinstance(layers, Iterable) else []
        if not layers or not all(isinstance(layer, EIReservoirLayer) for layer in layers):
            raise ValueError("layers: expected a sequence of at least one EIReservoirLayer")
        kinds = [
            (layer.input_size, layer.hidden_size, layer.link_weight.dtype, layer.link_weight.device)
            for layer in layers
        ]
        if odd := [k for k, kind in enumerate(kinds) if kind != kinds[0]]:
            raise ValueError(
                f"layers: expected one input_size, hidden_size, dtype and device, got {kinds[0]} "
                f"for layer 0 and {kinds[odd[0]]} for layer {odd[0]}; make an ensemble of each kind"
            )
        self.input_size, self.hidden_size, _, device = kinds[0]
        self.backend = layers[0].backend if backend is None else backend
        ops.is_fused(self.backend, device)
        self._configs = [describe_layer(layer) for layer in layers]
        # Python floats, so that a change of dtype cannot round them.
        self._settings = {name: [getattr(layer, name) for layer in layers] for name in SETTINGS}
        self.fitted_ridge: list[float] | None = None

        links = max(len(layer.link_weight) for layer in layers)
        with torch.inference_mode(False):
            for name in _STACKED:
                parts = [getattr(layer, name) for layer in layers]
                if name in LINK_BUFFERS:
                    spare = self.hidden_size - 1 if name == "link_target" else 0
                    parts = [pad(part, (0, links - len(part)), value=spare) for part in parts]
                self.register_buffer(name, torch.stack(parts))
        self.register_buffer("readout_weight", None, persistent=False)
        self.register_buffer("readout_bias", None, persistent=False)

    def __len__(self) -> int:
        return len(self._configs)

    @property
    def last_state(self) -> Tensor:
        """The states after the fitted inputs. Pass them on to continue from there."""
        return self._assumptions.last_state_on(self.link_weight.device)

    def forward(
        self, inputs: Any, state: Tensor | None = None, per_member: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return all rates, (M, [B,] T, N), and the last states."""
        network, data, state, one = self._prepare("inputs", inputs, state, per_member, False)
        rates, state = ops.differentiable_run(self.backend, network, data, state, None)
        return self._result(rates, one), self._result(state, one)

    def adapt(self, inputs: Any, state: Tensor | None = None, per_member: bool = False) -> Tensor:
        """Apply the local rule to every member; return the last states."""
        network, data, state, one = self._prepare("inputs", inputs, state, per_member)
        weight, state = ops.adapt(self.backend, list(network), data.detach(), state.detach(), None)
        replace_buffer(self, "link_weight", weight.to(self.link_weight.dtype))
        return self._result(state, one)

    def design(self, mean_input: Any, spectral_radius: float | None = None) -> list[DesignReport]:
        """Apply the one-step rule to every member. `mean_input` is (F,) or (M, F)."""
        mean, radius = design_arguments(mean_input, spectral_radius, len(self), self.input_size)
        network = self._network()
        groups = self._groups(64 * network.link_weight.shape[1])
        parts = [design(network.members(group), mean[group], radius) for group in groups]
        weight = torch.cat([weight for weight, _ in parts])
        replace_buffer(self, "link_weight", weight.to(self.link_weight.dtype))
        return [report for _, reports in parts for report in reports]

    def fit(
        self,
        inputs: Any,
        targets: Any,
        washout: int = OMITTED,
        ridge: float | str = 1e-7,
        per_member: bool = False,
    ) -> Self:
        """Solve a ridge readout for every member: `readout_weight` and `readout_bias`.

        It warns of members that are saturated, are silent or do not forget their start.
        """
        if washout is OMITTED:
            self._assumptions.warn_of_omitted_washout()
        problems = self._fit(inputs, targets, washout, ridge, per_member)
        for problem in dict.fromkeys(problems.values()):
            members = [index for index in problems if problems[index] == problem]
            check.warn(f"the reservoir cannot work in members {members}: {problem}")
        return self

    def _fit(
        self, inputs: Any, targets: Any, washout: int, ridge: float | str, per_member: bool
    ) -> dict[int, str]:
        """`fit`, which returns the members' problems in place of warning of them."""
        ridge, dtype = checked_ridge(ridge), self.link_weight.dtype
        check_gram_fits(self.hidden_size, self.link_weight.device)
        network, data, state, one = self._prepare("inputs", inputs, None, per_member, by_name=False)
        one = replace(one, data=data[0], lengths=None, packed=None)
        wanted, named = self._sequences("targets", targets, None, per_member, one)
        wanted = wanted.detach()
        _check_finite("targets", wanted, one.batched, per_member, one.usable(washout)[0])
        problems: dict[int, str] = {}
        last = state.clone()
        solutions = []
        for group, runner in self._plan(network, data):
            statistics = None
            for span, rates, after in runner.chunks(data[group], state[group]):
                skip, last[group] = max(washout - span.start, 0), after
                if skip < rates.shape[2]:
                    pair = rates[:, :, skip:], wanted[group, :, span][:, :, skip:]
                    statistics = merge(statistics, measure(*(t.flatten(1, 2) for t in pair)))
                    del pair
                del rates
            assert statistics is not None
            solutions.append(solve(statistics, ridge, dtype))
            run = Run(data[group, 0], last[group, 0], washout)
            found = find_problems(runner, statistics, solutions[-1], run)
            problems |= {group.start + index: problem for index, problem in found.items()}
        self._set_readout(*(torch.cat(parts) for parts in zip(*solutions, strict=True)))
        self._assumptions = replace(
            self._assumptions.named(one, named),
            reservoir=stored_fingerprint(self, self._network),
            washout=int(washout),
            last_state=kept_state(self._result(last, one), data.shape[1], self.hidden_size),
        )
        return problems

    def predict(
        self, inputs: Any, state: Tensor | None = None, per_member: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return the readouts' outputs, (M, [B,] T, O), and the last states. No gradients."""
        weight, bias = self._readout()
        network, data, state, one = self._prepare("inputs", inputs, state, per_member, False)
        outputs, last = weight.new_empty(*data.shape[:3], bias.shape[1]), state.detach().clone()
        for group, runner in self._plan(network, data):
            for span, rates, after in runner.chunks(data[group], state[group]):
                flat = read_out(rates.flatten(1, 2), weight[group], bias[group])
                outputs[group, :, span], last[group] = flat.unflatten(1, rates.shape[1:3]), after
                del rates
        return self._result(outputs, one), self._result(last, one)

    def forecast(
        self, history: Any, horizon: int, state: Tensor | None = None, per_member: bool = False
    ) -> Tensor:
        """Closed-loop forecasts, (M, [B,] horizon, O). Members that diverge get no warning."""
        weight, bias = self._readout()
        horizon = check.whole_number("horizon", horizon)
        if bias.shape[1] != self.input_size:
            raise ValueError(
                f"forecast cannot feed {bias.shape[1]} outputs back as {self.input_size} inputs; "
                "fit the ensemble to predict its next input"
            )
        cold = state is None
        network, data, state, one = self._prepare("history", history, state, per_member)
        if cold:
            self._assumptions.warn_of_cold_start("history", data.shape[2])
        plan = self._plan(network, data)
        runners = [(group, runner.tracking(data, state)) for group, runner in plan]
        state = torch.cat([each.last_state(data[group], state[group]) for group, each in runners])
        ahead = data[:, :, -1:].expand(-1, -1, horizon, -1)
        fed = self._assumptions.feedback() or list(range(self.input_size))
        runner = Runner(self.backend, network).tracking(state)
        return self._result(runner.closed_loop(ahead, state, weight, bias, fed), one)

    def local_balance(self) -> Tensor:
        """Each neuron's summed incoming weight, (M, N)."""
        network = self._network()
        return row_sums(network, network.link_weight).to(self.link_weight.dtype)

    def member(self, index: int) -> EIReservoirLayer:
        """A copy of one member as an ordinary layer."""
        if not -len(self) <= index < len(self):
            raise IndexError(f"index: expected a member below {len(self)}, got {index}")
        like = self.link_weight
        layer = rebuild_layer(self._configs[index]).to(like.device, like.dtype)
        for name in _STACKED:
            replace_buffer(layer, name, getattr(self, name)[index].clone())
        for name, values in self._settings.items():
            setattr(layer, name, values[index])
        return layer

    def computer(self, index: int) -> ReservoirComputer:
        """A copy of one fitted member with its readout, though not the sums it was fitted on."""
        layer, (weight, bias) = self.member(index), self._stored_readout()
        assert self.fitted_ridge is not None
        ridge = self.fitted_ridge[index]
        readout = RidgeReadout(
            self.hidden_size, bias.shape[1], ridge, device=bias.device, dtype=bias.dtype
        )
        solution = Solution(weight[index].clone(), bias[index].clone(), plain(ridge))
        refit(readout, None, solution, self._assumptions.member(index))
        return ReservoirComputer(layer, readout)

    def extra_repr(self) -> str:
        return f"{len(self)} x ({self.input_size}, {self.hidden_size})"

    def _network(self) -> Network:
        dtype, device = working_dtype(self.link_weight.dtype), self.link_weight.device
        buffers = [traceable(getattr(self, name)) for name in LINK_BUFFERS + NEURON_BUFFERS]
        values = [self._settings[name] for name in SETTINGS[:2]]

        def sent(wait: bool) -> list[Tensor]:
            return [plain(each).to(dtype).to(device, non_blocking=not wait) for each in values]

        settings = None
        # The host waits for the copy that is kept, so that any stream or CUDA graph may read it.
        if (device.type != "cpu" or self.backend == "triton") and may_keep():
            key = [list(each) for each in values], dtype, device
            settings = kept(self, "settings", (), key, partial(sent, True))
        settings = settings or sent(wait=device.type != "cuda")
        if (stream := stream_to_keep_for(self, device)) is not None:
            buffers = with_frozen_wiring(self, buffers, stream)
        return Network(*buffers, *settings).cast(dtype)

    def _readout(self) -> tuple[Tensor, Tensor]:
        """The readouts, to be applied to the reservoirs as they are now."""
        warn_if_changed(self._assumptions.reservoir, self, self._network)
        return self._stored_readout()

    def _stored_readout(self) -> tuple[Tensor, Tensor]:
        if self.readout_weight is None or self.readout_bias is None:
            raise RuntimeError("the ensemble is not fitted; call fit first")
        return self.readout_weight, self.readout_bias

    def _set_readout(self, weight: Tensor, bias: Tensor, ridge: Tensor) -> None:
        replace_buffer(self, "readout_weight", weight.to(self.link_weight, copy=True))
        replace_buffer(self, "readout_bias", bias.to(self.link_weight, copy=True))
        self.fitted_ridge = ridge.tolist() if has_values(ridge) else [0.0] * len(self)

    def _sequences(
        self,
        name: str,
        data: Any,
        width: int | None,
        per_member: bool,
        like: Batch | None = None,
        columns: Columns = None,
    ) -> tuple[Tensor, Batch]:
        """Checked data as (M, B, T, width), a view if shared, and one member's batch of it."""
        device, first = self.link_weight.device, data
        if per_member and isinstance(data, (list, tuple)) and data:  # perhaps of tables
            columns = columns or columns_of(data[0])
            data = [in_column_order(name, each, columns) for each in data]
        if per_member:
            data = as_tensor(name, data, device)
            if data.dim() < 2 or len(data) != len(self):
                raise ValueError(
                    f"{name}: with per_member=True, expected shape ({len(self)}, [B,] T, "
                    f"{width or 'O'}), got {tuple(data.shape)}"
                )
            first = data[0]
        if like is None:
            one = as_batch(name, first, width, device, columns=columns)
        else:
            one = matching_batch(name, first, width, like)
        one.rectangular(name)
        shape = (len(self), *one.data.shape)
        return data.reshape(shape) if per_member else one.data.expand(shape), one

    def _prepare(
        self,
        name: str,
        inputs: Any,
        state: Tensor | None,
        per_member: bool,
        finite: bool = True,
        by_name: bool = True,
    ) -> tuple[Network, Tensor, Tensor, Batch]:
        """The network, the inputs (M, B, T, F), the first states, and one member's batch."""
        columns = self._assumptions.columns if by_name else None
        data, one = self._sequences(name, inputs, self.input_size, per_member, None, columns)
        network = self._network()
        dtype = network.leak.dtype
        data = data.to(dtype) if per_member else one.data.to(dtype).expand(data.shape)
        if finite:
            _check_finite(name, data, one.batched, per_member)
        shape = (len(self), data.shape[1], self.hidden_size)
        if state is None:
            return network, data, target_potential(network).unsqueeze(1).expand(shape), one
        return network, data, as_state(state, shape, one).to(dtype), one

    def _result(self, tensor: Tensor, one: Batch) -> Tensor:
        return (tensor if one.batched else tensor.squeeze(1)).to(self.link_weight.dtype)

    def _budget(self) -> int:
        """Bytes of rates, or of Gram matrices, to hold at once."""
        on_cpu = self.link_weight.device.type == "cpu"
        return CHUNK_BYTES * torch.get_num_threads() if on_cpu else 2**30

    def _groups(self, bytes_each: int) -> list[slice]:
        count, threads = max(1, self._budget() // bytes_each), torch.get_num_threads()
        if count > threads:  # a member left over would keep one thread busy and the rest idle
            count -= count % threads
        return [slice(start, min(start + count, len(self))) for start in range(0, len(self), count)]

    def _plan(self, network: Network, inputs: Tensor) -> Iterator[tuple[slice, Runner]]:
        """Yield groups of members, each with its runner."""
        _, batch, total, _ = inputs.shape
        size, grams = self.hidden_size, 4 * 8 * self.hidden_size**2
        if ops.is_fused(self.backend, inputs.device):
            # Long chunks of a few members: a layer alone cuts time in the same places.
            steps = chunk_steps(batch, size)
            for group in self._groups(max(grams, 8 * batch * min(steps, total) * size)):
                yield group, Runner(self.backend, network.members(group), steps)
        else:
            # Short chunks of many members: each step launches the same few kernels regardless.
            for group in self._groups(grams):
                rows = (group.stop - group.start) * batch
                steps = max(1, self._budget() // (8 * rows * size))
                # The whole network keeps its layout, which a slice of it would not.
                part = network if group == slice(0, len(self)) else network.members(group)
                yield group, Runner(self.backend, part, steps)

    def _extra_entries(self) -> dict[str, Tensor]:
        entries = {name: plain(values).double() for name, values in self._settings.items()}
        if self.fitted_ridge is not None:
            fit = *self._stored_readout(), plain(self.fitted_ridge)
            entries |= dict(zip(_READOUT, fit, strict=True))
        return super()._extra_entries() | entries | self._assumptions.entries()

    def _check(self, entries: dict[str, Tensor]) -> None:
        super()._check(entries)
        members = len(self)
        if any(name in entries for name in _READOUT):
            outputs = entries["readout_bias"].numel() // members if "readout_bias" in entries else 1
            sizes = (members, outputs, self.hidden_size), (members, outputs), (members,)
            check_shapes(entries, dict(zip(_READOUT, sizes, strict=True)))
            for name in _READOUT:
                check.check_finite(name, entries[name])
        Assumptions.from_entries(entries, (members,))

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        self._settings = {name: entries[name].tolist() for name in SETTINGS}
        self._settings["dale"] = entries["dale"].bool().tolist()
        self._assumptions = Assumptions.from_entries(entries, (len(self),))
        if "readout_bias" not in entries:
            self.readout_weight = self.readout_bias = self.fitted_ridge = None
            return
        self._set_readout(*(entries[name] for name in _READOUT))
        self._stamp_fit()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._stamp_fit()

    def _stamp_fit(self) -> None:
        """Readouts saved by an earlier release belong to the reservoirs saved with them."""
        if self.fitted_ridge is not None and self._assumptions.reservoir is None:
            reservoir = stored_fingerprint(self, self._network)
            self._assumptions = replace(self._assumptions, reservoir=reservoir)


fit_quietly = EIReservoirEnsemble._fit
networks_of = EIReservoirEnsemble._network


def _check_finite(
    name: str, data: Tensor, batched: bool, per_member: bool, steps: Tensor | None = None
) -> None:
    """Check (M, B, T, width) at the `steps` that count, giving positions as the caller would."""
    shown = data if batched else data.squeeze(1)
    shown = shown if per_member else shown[0]
    check.check_finite(name, shown, None if steps is None else steps.expand(shown.shape[:-1]))
