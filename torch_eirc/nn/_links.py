"""What a layer stores, and how that is saved and loaded."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import holds, number_in
from ..functional._network import Network, dense_weights, row_sums
from ..functional._spectrum import jacobian_radius
from ._format import Versioned, plain

LINK_BUFFERS = ("link_target", "link_source", "link_weight", "link_inhibitory")
NEURON_BUFFERS = ("input_weight", "leak", "threshold", "target_rate")


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision would erase the small fluctuations that carry a reservoir's memory."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def check_links(target: Tensor, source: Tensor, size: int) -> None:
    inside = (target.minimum(source) >= 0) & (target.maximum(source) < size)
    if not holds(inside) or not holds(target.diff() >= 0):
        raise ValueError("its links are damaged: out of order, or to missing neurons")


class StoredReservoir(Versioned):
    """The weights and settings of one reservoir, stored by link."""

    link_target: Tensor
    link_source: Tensor
    link_weight: Tensor
    link_inhibitory: Tensor
    input_weight: Tensor
    leak: Tensor
    threshold: Tensor
    target_rate: Tensor
    excitatory: Tensor
    input_size: int
    hidden_size: int
    steepness: float
    adaptation_rate: float
    dale: bool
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
        return {
            "steepness": plain(float(self.steepness)),
            "adaptation_rate": plain(float(self.adaptation_rate)),
            "dale": plain(self.dale),
        }

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        shapes = {name: getattr(self, name).shape for name in (*NEURON_BUFFERS, "excitatory")}
        links = (entries["link_weight"].numel(),)
        self._check_shapes(entries, shapes | dict.fromkeys(LINK_BUFFERS, links))
        check_links(entries["link_target"], entries["link_source"], self.hidden_size)
        steepness = number_in("steepness", entries["steepness"], "(0, inf)")
        self.adaptation_rate = number_in("adaptation_rate", entries["adaptation_rate"], "[0, inf)")
        self.steepness, self.dale = steepness, bool(entries["dale"])
        # Fresh tensors: the link count may differ, and the old ones may be inference tensors.
        for name, shape in (shapes | dict.fromkeys(LINK_BUFFERS, links)).items():
            setattr(self, name, getattr(self, name).new_empty(shape))
        self._weights_changed = True


def network_of(layer: StoredReservoir) -> Network:
    """The buffers as a batch of one reservoir, in the precision that the loops use."""
    dtype, device = working_dtype(layer.link_weight.dtype), layer.link_weight.device
    if layer.input_weight.shape != (layer.hidden_size, layer.input_size):
        raise ValueError(
            f"input_weight: expected shape {(layer.hidden_size, layer.input_size)}, got "
            f"{tuple(layer.input_weight.shape)}; use from_weights for other sizes"
        )
    buffers = [getattr(layer, name).unsqueeze(0) for name in LINK_BUFFERS + NEURON_BUFFERS]
    steepness = torch.full((1,), layer.steepness, dtype=dtype, device=device)
    adaptation_rate = torch.full((1,), layer.adaptation_rate, dtype=dtype, device=device)
    network = Network(*buffers, steepness, adaptation_rate)  # type: ignore[call-arg]
    alike = all(buffer.dtype == dtype for buffer in (layer.link_weight, *buffers[4:]))
    return network if alike else network.cast(dtype)
