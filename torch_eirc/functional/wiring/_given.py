"""A user's own weights, as a wiring."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import check_finite
from ..._inputs._arrays import on_cpu
from ._base import Links, Wiring


class GivenWiring(Wiring):
    """`EIReservoirLayer.from_weights` describes the arguments."""

    def __init__(self, weight: Any, input_weight: Any, excitatory: Any, dale: bool) -> None:
        matrix = _sparse_matrix(weight)
        self.dtype = matrix.dtype if matrix.is_floating_point() else None
        self.input_weight = _read_input_weight(input_weight, len(matrix))
        self.hidden_size, self.input_size = self.input_weight.shape
        self.links, self.excitatory = _read_links(matrix, excitatory, dale)

    def draw(self, seed: int) -> tuple[Links, dict[str, np.ndarray]]:
        return self.links, {"excitatory": self.excitatory, "input_weight": self.input_weight}


def _sparse_matrix(weight: Any) -> Tensor:
    """A dense, torch sparse or SciPy sparse square matrix, as coalesced COO on the CPU."""
    if hasattr(weight, "tocoo"):
        coo = weight.tocoo()
        index = torch.from_numpy(np.stack([coo.row, coo.col]).astype(np.int64))
        values = on_cpu("weight", coo.data)
        weight = torch.sparse_coo_tensor(index, values, coo.shape, check_invariants=True)
    matrix = on_cpu("weight", weight)
    if matrix.dim() != 2 or matrix.shape[0] != matrix.shape[1] or not len(matrix):
        raise ValueError(f"weight: expected a square (N, N) matrix, got {tuple(matrix.shape)}")
    return matrix.to_sparse_coo().coalesce()


def _read_links(matrix: Tensor, excitatory: Any, dale: bool) -> tuple[Links, np.ndarray]:
    """The links of `matrix`, and each neuron's kind: as given, or by the signs it sends."""
    size = len(matrix)
    target, source = matrix.indices().numpy().astype(np.int32)
    weight = matrix.values().double().numpy()
    if not np.isfinite(weight).all():
        k = np.argmin(np.isfinite(weight))
        raise ValueError(
            f"weight: expected finite values, got {weight[k]} at [{target[k]}, {source[k]}]"
        )
    if excitatory is None:
        kinds = np.bincount(source, weight, size) >= 0
    else:
        kinds = on_cpu("excitatory", excitatory).numpy().astype(bool)
        if kinds.shape != (size,):
            raise ValueError(f"excitatory: expected shape ({size},), got {kinds.shape}")
    wrong = np.where(kinds[source], weight < 0, weight > 0)
    if dale and wrong.any():
        k = np.argmax(wrong)
        raise ValueError(
            f"weight breaks Dale's law: neuron {source[k]} is "
            f"{'excitatory' if kinds[source[k]] else 'inhibitory'}, but weight[{target[k]}, "
            f"{source[k]}] is {weight[k]:g}. Column j holds what neuron j sends, so transpose the "
            "matrix if it is the other way round, or pass dale=False"
        )
    return Links(target, source, weight, np.where(weight == 0, ~kinds[source], weight < 0)), kinds


def _read_input_weight(input_weight: Any, size: int) -> np.ndarray:
    if hasattr(input_weight, "toarray"):
        input_weight = input_weight.toarray()
    values = on_cpu("input_weight", input_weight).to_dense().double()
    if values.dim() not in (1, 2) or len(values) != size or not values.numel():
        raise ValueError(
            f"input_weight: expected shape ({size}, input_size), got {tuple(values.shape)}"
        )
    check_finite("input_weight", values)
    return values.reshape(size, -1).numpy().copy()
