"""What a layer stores, and how that is saved and loaded."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..._checks import warn
from ..._inputs._batch import Batch, as_state
from ..._runtime._torch import in_onnx_export
from ...functional._dynamics import target_potential
from ...functional._network import Network, dense_weights, row_sums
from ...functional._spectrum import jacobian_radius
from ...kernels._backends import wants_triton
from ...kernels._frozen import frozen_copies
from ...kernels.gpu._launch import current_stream, is_capturing
from ._exact_buffer import ExactBuffer, traceable
from ._integrity import CHECKSUM, LINK_BUFFERS, NEURON_BUFFERS, check_reservoirs, wiring_checksum
from ._kept import forget, kept, may_keep
from ._versioned import Versioned, plain

_MOST_KEPT_LINKS = 2**24  # a copy and its layouts both ways take 39 bytes for each


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision would erase the small fluctuations that carry a reservoir's memory."""
    return torch.float64 if dtype == torch.float64 else torch.float32


class ReservoirBuffers(Versioned):
    """The buffers of one reservoir, or of a stack of them, stored by link."""

    _FORMAT_VERSION = 2
    _OPTIONAL: ClassVar[dict[str, torch.dtype]] = {CHECKSUM: torch.float32}

    link_target: Tensor
    link_source: Tensor
    link_weight: Tensor
    link_inhibitory: Tensor
    input_weight: Tensor
    leak: Tensor
    threshold: Tensor
    target_rate: Tensor
    excitatory: Tensor
    backend: str

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.link_weight.dtype
        super()._apply(fn, recurse)
        if self.link_weight.dtype.itemsize < 4 <= before.itemsize:
            warn(
                f"{self.link_weight.dtype} rounds a reservoir's weights and rates, which costs "
                "much of its memory; keep it in float32. With Lightning, use the precision "
                "'bf16-mixed' or '16-mixed' in place of 'bf16-true' or '16-true'"
            )
        return self

    def _settle(self) -> None:
        super()._settle()
        forget(self)

    def _extra_entries(self) -> dict[str, Tensor]:
        return {CHECKSUM: wiring_checksum(dict(self.named_buffers(remove_duplicate=False)))}

    def _check(self, entries: dict[str, Tensor]) -> None:
        check_reservoirs(entries, self.input_weight)


class StoredReservoir(ReservoirBuffers):
    """The weights and settings of one reservoir."""

    input_size: int
    hidden_size: int
    steepness: float
    adaptation_rate: float
    dale: bool
    batch_first: bool
    _weights_changed = False  # since the last forward pass

    def weight_matrix(self) -> Tensor:
        """A dense signed (N, N) copy of the weights; [i, j] is from neuron j to neuron i."""
        return dense_weights(network_of(self)).squeeze(0).to(self.link_weight.dtype)

    def local_balance(self) -> Tensor:
        """Each neuron's summed incoming weight, (N,). The mean is the global balance."""
        network = network_of(self)
        return row_sums(network, network.link_weight).squeeze(0).to(self.link_weight.dtype)

    def spectral_radius(self, rates: Tensor | None = None) -> float:
        """The spectral radius of the Jacobian at `rates` (N,), by default the target rates."""
        rates = self.target_rate if rates is None else rates
        if tuple(rates.shape) != (self.hidden_size,):
            raise ValueError(
                f"rates: expected shape ({self.hidden_size},), got {tuple(rates.shape)}"
            )
        return jacobian_radius(network_of(self), rates.to(self.link_weight.device))

    def _store(self, device: Any, dtype: torch.dtype, **arrays: np.ndarray) -> None:
        with torch.inference_mode(False):
            for name, array in arrays.items():
                tensor = torch.from_numpy(array)
                kind = dtype if tensor.is_floating_point() else tensor.dtype
                self.register_buffer(name, tensor.to(kind).to(device))

    def _extra_entries(self) -> dict[str, Tensor]:
        return super()._extra_entries() | {
            "steepness": plain(float(self.steepness)),
            "adaptation_rate": plain(float(self.adaptation_rate)),
            "dale": plain(self.dale),
        }

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        self.steepness, self.dale = float(entries["steepness"]), bool(entries["dale"])
        self.adaptation_rate = float(entries["adaptation_rate"])
        self._weights_changed = True


def network_of(layer: StoredReservoir) -> Network:
    """The buffers as a batch of one reservoir, in the precision that the loops use."""
    dtype, device = working_dtype(layer.link_weight.dtype), layer.link_weight.device
    if layer.input_weight.shape != (layer.hidden_size, layer.input_size):
        raise ValueError(
            f"input_weight: expected shape {(layer.hidden_size, layer.input_size)}, got "
            f"{tuple(layer.input_weight.shape)}; use from_weights for other sizes"
        )
    buffers = [traceable(getattr(layer, n)).unsqueeze(0) for n in LINK_BUFFERS + NEURON_BUFFERS]
    values = layer.steepness, layer.adaptation_rate
    settings = None
    if (stream := stream_to_keep_for(layer, device)) is not None:
        buffers = with_frozen_wiring(layer, buffers, stream)
        key = *map(float, values), dtype, stream
        settings = kept(layer, "settings", (), key, lambda: _filled(values, dtype, device))
    network = Network(*buffers, *settings or _filled(values, dtype, device))
    alike = all(buffer.dtype == dtype for buffer in (layer.link_weight, *buffers[4:]))
    return network if alike else network.cast(dtype)


def _filled(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    if in_onnx_export():  # which would round a fill to float32
        return [torch.tensor([value], dtype=dtype, device=device) for value in values]
    return [torch.full((1,), value, dtype=dtype, device=device) for value in values]


def stream_to_keep_for(owner: ReservoirBuffers, device: torch.device) -> Any:
    """The device and stream for which tensors are kept for the Triton back end, if they are.

    Another stream might read them before they are written, and a CUDA graph might outlive them.
    """
    if not wants_triton(owner.backend, device) or not may_keep() or is_capturing(device):
        return None
    return device, current_stream(device)


def with_frozen_wiring(owner: ReservoirBuffers, buffers: list[Tensor], stream: Any) -> list[Tensor]:
    """The first eight tensors of `owner`'s `Network`, in the form that lets Triton keep layouts."""
    target, source, weight, inhibitory, *rest = buffers
    wiring = owner.link_target, owner.link_source, owner.link_inhibitory
    # Unlike a plain tensor, an `ExactBuffer` also counts the writes through its `.data`.
    if target.numel() > _MOST_KEPT_LINKS or any(type(each) is not ExactBuffer for each in wiring):
        return buffers
    freeze = partial(frozen_copies, [target, source, inhibitory])
    copies = kept(owner, "wiring", wiring, stream, freeze)
    return buffers if copies is None else [*copies[:2], weight, copies[2], *rest]


def first_state(network: Network, batch: Batch, state: Tensor | None) -> Tensor:
    """The first potentials (B, N) of one reservoir."""
    shape = batch.data.shape[0], network.input_weight.shape[1]
    if state is None:
        return target_potential(network).expand(shape)
    return as_state(state, shape, batch, ", with no axis for layers").to(network.leak.dtype)
