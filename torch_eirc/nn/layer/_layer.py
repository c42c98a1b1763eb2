"""The reservoir as a recurrent layer."""

from collections import OrderedDict
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence
from torch.utils.hooks import RemovableHandle

from ... import _checks as check
from ..._inputs._arrays import as_tensor, per_neuron
from ..._inputs._batch import Batch, as_batch, strict_batch
from ..._inputs._columns import Columns
from ..._runtime._autocast import under_autocast
from ..._runtime._torch import has_call_hooks, in_backward_pass, seed_from_torch
from ...functional._design import DesignReport, design
from ...functional.wiring._base import Wiring
from ...functional.wiring._given import GivenWiring
from ...functional.wiring._random import RandomWiring, heterogeneous_targets
from ...functional.wiring._shifted import ShiftedWiring
from ...kernels import _ops as ops
from ..execution._distributed import is_distributed, joint_batch
from ..execution._fast_path import drop_cache, fast_path_run
from ..state._buffers import StoredReservoir, first_state, network_of
from ..state._integrity import LINK_BUFFERS
from ..state._versioned import dtype_name, named_dtype, replace_buffer
from ..streaming._steppers import Parts
from ..streaming._stream import Stream
from ._hooks import HookFamily

WIRINGS = {"random": RandomWiring, "shifted": ShiftedWiring}
_DRAW_ONLY = {"wiring", *RandomWiring.__dataclass_fields__} - {"dale"}


class EIReservoirLayer(StoredReservoir):
    r"""A sparse, fixed recurrent layer of excitatory and inhibitory neurons.

    At each step the potentials :math:`V` and rates :math:`r` become

    .. math::
        V' = \text{leak} \cdot V + A r + W_{in} u, \qquad
        r' = \sigma(\text{steepness} \cdot (V' - \text{threshold})).

    The weights are buffers. `adapt` and `design` tune the inhibitory ones toward target rates;
    gradients flow through the layer to its inputs and first state.

    Args:
        input_size: Input channels F.
        hidden_size: Neurons N.
        excitatory_fraction: Share of neurons that excite. With random wiring they come first.
        degree: Mean number of links into a neuron. `None` is 50, or N / 2 if that is fewer.
        balance: Mean sum of the weights into a neuron. Excitation alone sums to 1.
        weight_scale: Factor on all recurrent weights.
        weight_spread: Standard deviation of the weights, over the mean excitatory weight.
        dale: Whether every link keeps the sign of the neuron that sends it.
        threshold: The potential at which a neuron fires at 0.5; one value or N.
        steepness: Gain of the sigmoid.
        leak: Share of the potential kept at each step, in [0, 1); one value or N.
        input_fraction: Share of neurons that receive the input; at least one does.
        input_spread: Width of the uniform range of input weights.
        target_rate: One value in (0, 1), N of them, or "heterogeneous" for Beta(9, 9).
        adaptation_rate: Step size of the local rule.
        seed: Fixes every draw, on any device and dtype. `None` follows `torch.manual_seed`.
        batch_first: Whether batches are (B, T, F) rather than (T, B, F).
        backend: "numba" (fused, CPU), "triton" (fused, GPU), "torch" (any device), or "auto" for
            the best.
        wiring: "random", the paper's, or "shifted", which runs several times as fast on the CPU.
            There neuron i receives input from neurons i + offset modulo N, for `degree` random
            offsets.
        shuffle: Deal the weights out over the links at random. Needs `dale=False`.
        excitatory_strength: Mean excitatory weight, in place of 1 / (degree * fraction).
        inhibitory_strength: Mean inhibitory magnitude, in place of the one `balance` implies.

    Attributes:
        input_weight: (N, F). It is a buffer, like all of these.
        excitatory: Bool (N,). `target_rate`, `threshold` and `leak` are (N,) too.
        link_weight: One for each link, as are `link_target`, `link_source` and `link_inhibitory`.
            They are sorted by target. Spare links of weight 0 fill the end, so that shapes do not
            depend on the seed.

    Shapes:
        inputs (B, T, F), (T, F) or packed, and state (B, N) or (N,), give rates (B, T, N),
        (T, N) or packed, and the last state.

    Example:
        >>> layer = EIReservoirLayer(3, 200, seed=0)
        >>> rates, state = layer(torch.rand(4, 50, 3))
        >>> rates.shape, state.shape
        (torch.Size([4, 50, 200]), torch.Size([4, 200]))
    """

    def __init__(
        self,
        input_size: int,
        hidden_size: int = 500,
        *,
        excitatory_fraction: float = 0.8,
        degree: float | None = None,
        balance: float = 0.0,
        weight_scale: float = 1.0,
        weight_spread: float = 0.2,
        dale: bool = True,
        threshold: float | list[float] | Tensor | np.ndarray = 0.0,
        steepness: float = 10.0,
        leak: float | list[float] | Tensor | np.ndarray = 0.0,
        input_fraction: float = 0.3,
        input_spread: float = 0.1,
        target_rate: float | str | list[float] | Tensor | np.ndarray = 0.5,
        adaptation_rate: float = 1e-3,
        seed: int | None = None,
        batch_first: bool = True,
        backend: str = "auto",
        wiring: str | Wiring = "random",
        shuffle: bool = False,
        excitatory_strength: float | None = None,
        inhibitory_strength: float | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        size = self.hidden_size = check.whole_number("hidden_size", hidden_size)
        if isinstance(wiring, str) and wiring in WIRINGS:
            degree = min(50, size / 2) if degree is None else degree
            wiring = WIRINGS[wiring](
                input_size, size, excitatory_fraction, degree, balance, weight_scale, weight_spread,
                dale, shuffle, excitatory_strength, inhibitory_strength, input_fraction,
                input_spread,
            )  # fmt: skip
        if not isinstance(wiring, Wiring):
            raise ValueError(f"wiring: expected 'random' or 'shifted', got {wiring!r}")
        self._wiring: Wiring | None = wiring
        self.input_size, self.dale = wiring.input_size, bool(dale)
        self.steepness = check.number_in("steepness", steepness, "(0, inf)")
        self.adaptation_rate = check.number_in("adaptation_rate", adaptation_rate, "[0, inf)")
        self.seed = None if seed is None else check.whole_number("seed", seed, 0)
        self.batch_first, self.backend = bool(batch_first), backend
        self._adaptation_hooks: OrderedDict[int, bool] = OrderedDict()
        self._hook_family = HookFamily(self._adaptation_hooks)

        device = check.device_of(device)
        ops.is_fused(backend, torch.device("cpu") if device.type == "meta" else device)
        check.check_memory(
            f"a layer of {size:,} neurons and {wiring.capacity:,} links",
            60 * wiring.capacity + 16 * size * self.input_size,
            torch.device("cpu"),
            "lower hidden_size or degree",
        )
        if isinstance(target_rate, str) and target_rate != "heterogeneous":
            raise ValueError(
                f"target_rate: expected numbers or 'heterogeneous', got {target_rate!r}"
            )
        self._neuron_settings = {
            "leak": per_neuron("leak", leak, size, "[0, 1)"),
            "threshold": per_neuron("threshold", threshold, size),
        }
        if not isinstance(target_rate, str):
            rates = per_neuron("target_rate", target_rate, size, "(0, 1)")
            self._neuron_settings["target_rate"] = rates
        self._draw(wiring, device, check.float_dtype(dtype))

    def reset_parameters(self) -> None:
        """Draw the weights again, undoing any tuning. A layer from `from_weights` has no draw."""
        if self._wiring is not None:
            self._draw(self._wiring, self.link_weight.device, self.link_weight.dtype)

    def _draw(self, wiring: Wiring, device: torch.device, dtype: torch.dtype) -> None:
        seed = seed_from_torch() if self.seed is None else self.seed
        links, drawn = wiring.draw(seed)
        links = links.padded(wiring.capacity, self.hidden_size)
        arrays = dict(zip(LINK_BUFFERS, links, strict=True))
        arrays["target_rate"] = heterogeneous_targets(seed, self.hidden_size)
        arrays |= {name: values.copy() for name, values in self._neuron_settings.items()}
        self._store(device, dtype, **arrays | drawn)

    @classmethod
    def from_weights(
        cls, weight: Any, input_weight: Any, *, excitatory: Any = None, **options: Any
    ) -> Self:
        """A layer with your own wiring.

        Args:
            weight: Signed (N, N), where [i, j] is from j to i: dense, or torch or SciPy sparse.
                The links are the nonzero entries, or a sparse matrix's stored ones.
            input_weight: (N, F).
            excitatory: Bool (N,). By default each neuron's kind follows from what it sends.
            options: Constructor arguments other than those of the random draw. `device` and
                `dtype` default to those of `weight`.
        """
        if unused := sorted(_DRAW_ONLY & options.keys()):
            raise ValueError(
                f"{unused[0]} only shapes random weights; leave it out of from_weights"
            )
        wiring = GivenWiring(weight, input_weight, excitatory, options.get("dale", True))
        if options.get("dtype") is None:
            options["dtype"] = wiring.dtype
        if options.get("device") is None and isinstance(weight, Tensor):
            options["device"] = weight.device
        layer = cls(wiring.input_size, wiring.hidden_size, wiring=wiring, **options)
        layer._wiring = None  # it would hold a second copy of the weights
        return layer

    def forward(
        self, inputs: Tensor | PackedSequence, state: Tensor | None = None
    ) -> tuple[Any, Tensor]:
        """Return the rate after each input, and the last potential.

        `state=None` starts each neuron at its target rate.
        """
        plain = not (torch.compiler.is_compiling() or (self._adaptation_hooks and self.training))
        if plain and (results := fast_path_run(self, inputs, state)) is not None:
            self._refuse_stale_replay(adapting=False)
            return results
        device = self.link_weight.device
        batch = strict_batch("inputs", inputs, self.input_size, device, self.batch_first)
        check_dtype("inputs", batch.data, self.link_weight)
        if state is not None:
            check_dtype("state", state, self.link_weight)
        rates, state = run_layer(self, batch, state)
        return batch.restore(rates), batch.restore_state(state)

    def stream(self, state: Any = None) -> Stream:
        """A `Stream` of this layer's rates, which carries the `state` from step to step."""
        return Stream(Parts(self), state)

    def _settle(self) -> None:
        super()._settle()
        drop_cache(self)

    def _refuse_stale_replay(self, adapting: bool) -> None:
        if not (adapting or self._weights_changed):
            return
        if not in_backward_pass():
            self._weights_changed = False
        else:
            raise RuntimeError(
                "activation checkpointing would rerun this reservoir with adapted weights and give "
                "wrong gradients; keep the layer outside the checkpoint while it adapts, or remove "
                "the adaptation hook"
            )

    def adapt(self, inputs: Any, state: Tensor | None = None) -> Tensor:
        """Run over `inputs` and apply the local rule after each step; return the last state.

        Each inhibitory link into neuron i grows by `adaptation_rate * (r_i - target_i)` and stops
        at 0. A batch uses the mean rate over the sequences that have not ended.
        """
        last = adapt_layer(self, inputs, state, synchronize=False)
        assert last is not None
        return last

    def _apply_rule(
        self, local: tuple[Tensor, Tensor, Tensor | None] | None, synchronize: bool
    ) -> Tensor | None:
        start, sequences = 0, local
        if synchronize and is_distributed():
            if (joint := joint_batch(local, self.link_weight.device)) is None:
                return None
            sequences, start = joint[:3], joint[3]
        if sequences is None:
            return None
        inputs, state = (tensor.detach().unsqueeze(0) for tensor in sequences[:2])
        weight, last = ops.adapt(self.backend, list(network_of(self)), inputs, state, sequences[2])
        self._set_weights(weight.squeeze(0))
        return None if local is None else last.squeeze(0).narrow(0, start, local[0].shape[0])

    def _set_weights(self, weight: Tensor) -> None:
        replace_buffer(self, "link_weight", weight.to(self.link_weight.dtype))
        self._weights_changed = True

    def register_adaptation_hook(self, synchronize: bool = True) -> RemovableHandle:
        """Adapt on every forward pass in training mode, until `handle.remove()`.

        The output and its gradient come from the weights as they were before the pass. The pass
        then leaves the weights that `adapt` would on the same input. A deep copy of the layer
        has the hook too, until the same handle removes it.

        Args:
            synchronize: Under `torch.distributed`, adapt on all ranks' batches together, which
                keeps their weights identical. Every rank must then make the same calls.
        """
        handle = RemovableHandle(self._hook_family)
        self._adaptation_hooks[handle.id] = synchronize
        return handle

    def remove_adaptation_hooks(self) -> None:
        """Remove the hooks without their handles, which an unpickled layer no longer has."""
        self._adaptation_hooks.clear()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_hook_family" not in state:  # pickled by an earlier release
            self._hook_family = HookFamily(self._adaptation_hooks)

    def design(self, mean_input: Any, spectral_radius: float | None = None) -> DesignReport:
        """Scale each neuron's inhibition so that the targets are a fixed point at `mean_input`.

        Args:
            mean_input: The mean of each input channel, (F,), or one number for all.
            spectral_radius: If given, also scale all weights until the Jacobian at the target
                rates has this radius. Values just below 1 give the longest memory. It includes
                the leak: for a radius s of the links alone, ask for `leak + (1 - leak) * s`.
        """
        mean, radius = design_arguments(mean_input, spectral_radius, 1, self.input_size)
        weight, (report,) = design(network_of(self), mean, radius)
        self._set_weights(weight.squeeze(0))
        return report

    def extra_repr(self) -> str:
        words = [f"{self.input_size}, {self.hidden_size}"]
        if isinstance(self._wiring, RandomWiring):
            words.append(f"degree={self._wiring.degree:g}")
        if isinstance(self._wiring, ShiftedWiring):
            words.append("wiring='shifted'")
        defaults = {"dale": True, "seed": None, "batch_first": True, "backend": "auto"}
        changed = [name for name, value in defaults.items() if getattr(self, name) != value]
        return ", ".join(words + [f"{name}={getattr(self, name)!r}" for name in changed])


def check_dtype(name: str, tensor: Tensor, like: Tensor) -> None:
    """Refuse another dtype than that of `like`, unless autocast may have lowered it."""
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name}: expected a tensor, got {type(tensor).__name__}")
    if tensor.dtype == like.dtype:
        return
    if not (under_autocast(like.device) and tensor.is_floating_point()):
        raise ValueError(
            f"{name}: expected dtype {like.dtype}, got {tensor.dtype}; convert it with "
            f"{name}.to({like.dtype}), or build the layer with another dtype"
        )


def skips_call(layer: EIReservoirLayer) -> bool:
    """Begin a forward pass without a call of the layer, unless a hook waits for the call."""
    if (layer.training and layer._adaptation_hooks) or has_call_hooks(layer):
        return False
    layer._refuse_stale_replay(adapting=False)
    return True


def run_layer(layer: EIReservoirLayer, batch: Batch, state: Tensor | None) -> tuple[Tensor, Tensor]:
    """`forward` on a checked batch of any dtype: rates (B, T, N) and state (B, N)."""
    adapting = layer.training and len(layer._adaptation_hooks) > 0
    if not torch.compiler.is_compiling():
        layer._refuse_stale_replay(adapting)
    network = network_of(layer)
    inputs, state = batch.data.to(network.leak.dtype), first_state(network, batch, state)
    lengths = batch.device_lengths()
    rates, last = ops.differentiable_run(
        layer.backend, network, inputs.unsqueeze(0), state.unsqueeze(0), lengths
    )
    if adapting:
        layer._apply_rule((inputs, state, lengths), any(layer._adaptation_hooks.values()))
    dtype = layer.link_weight.dtype
    return rates.squeeze(0).to(dtype), last.squeeze(0).to(dtype)


def adapt_layer(
    layer: EIReservoirLayer, inputs: Any, state: Tensor | None, synchronize: bool
) -> Tensor | None:
    """`adapt`, optionally on all ranks' batches together; a rank may then pass `None`."""
    if inputs is None and synchronize:
        return layer._apply_rule(None, synchronize)
    network, dtype = network_of(layer), layer.link_weight.dtype
    batch = layer_batch(layer, "inputs", inputs).to(network.leak.dtype)
    if not (synchronize and is_distributed()):  # there every rank must refuse together
        batch.check_finite("inputs")
    local = batch.data, first_state(network, batch, state), batch.device_lengths()
    last = layer._apply_rule(local, synchronize)
    return None if last is None else batch.restore_state(last.to(dtype))


def layer_batch(layer: EIReservoirLayer, name: str, data: Any, columns: Columns = None) -> Batch:
    """A caller's sequences in any form, checked against the layer."""
    device = layer.link_weight.device
    return as_batch(name, data, layer.input_size, device, layer.batch_first, columns=columns)


def describe_layer(layer: EIReservoirLayer) -> dict[str, Any]:
    """Plain values from which `rebuild_layer` makes a layer that can load this one's state."""
    return {
        "input_size": layer.input_size,
        "hidden_size": layer.hidden_size,
        "seed": layer.seed,
        "batch_first": layer.batch_first,
        "backend": layer.backend,
        "dtype": dtype_name(layer.link_weight.dtype),
        "wiring": _describe_wiring(layer._wiring),
        "neurons": {
            name: values.tolist() if np.ptp(values) else float(values[0])
            for name, values in layer._neuron_settings.items()
        },
    }


def _describe_wiring(wiring: Wiring | None) -> dict[str, Any] | None:
    if not isinstance(wiring, RandomWiring):
        return None
    return asdict(wiring) | ({"wiring": "shifted"} if isinstance(wiring, ShiftedWiring) else {})


def rebuild_layer(config: dict[str, Any]) -> EIReservoirLayer:
    options = {"target_rate": "heterogeneous", **config, "dtype": named_dtype(config["dtype"])}
    wiring, neurons = options.pop("wiring"), options.pop("neurons")
    # The draw is about to be overwritten, so it must not use up the global generator.
    options["seed"] = config["seed"] or 0
    layer = EIReservoirLayer(**options | (wiring or {"degree": 1}) | neurons)
    layer.seed = config["seed"]
    if wiring is None:
        layer._wiring = None
    return layer


def design_arguments(
    mean_input: Any, spectral_radius: float | None, members: int, channels: int
) -> tuple[Tensor, float | None]:
    """Check the arguments of `design`; the mean input becomes (members, channels)."""
    mean = as_tensor("mean_input", mean_input)
    if tuple(mean.shape) not in ((), (channels,), (members, channels)):
        raise ValueError(
            f"mean_input: expected one number or shape ({channels},), got {tuple(mean.shape)}; "
            "average the inputs over time and sequences first"
        )
    check.check_finite("mean_input", mean)
    if spectral_radius is not None:
        spectral_radius = check.number_in("spectral_radius", spectral_radius, "(0, inf)")
    return mean.detach().expand(members, channels), spectral_radius
