"""Reading a loader's batches: their forms, and the duplicates that distributed samplers add."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lightning.pytorch.utilities import CombinedLoader, move_data_to_device
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence
from torch.utils.data import DistributedSampler

from .._inputs._batch import Batch, as_batch, matching_batch, matching_mask
from ..functional._network import precise_device
from ..nn.layer._layer import EIReservoirLayer
from ..nn.models._computer import ReservoirComputer
from ..nn.readout._readout import assumptions_of


@dataclass(frozen=True)
class Rows:
    """Padded sequences, batch first, on a layer's device and in its dtype."""

    inputs: Tensor  # (B, T, F); zero past each length
    targets: Tensor  # (B, T, O); O is 0 when only the inputs were read
    mask: Tensor  # (B, T); true at the steps to fit or score
    lengths: Tensor  # (B,) on the CPU

    def __len__(self) -> int:
        return len(self.inputs)

    def select(self, index: slice | Tensor) -> "Rows":
        return Rows(self.inputs[index], self.targets[index], self.mask[index], self.lengths[index])

    def packed_inputs(self) -> PackedSequence | None:
        """The inputs without their padding, or None if nothing is left."""
        live = self.select(self.lengths > 0)
        if not len(live):
            return None
        return pack_padded_sequence(live.inputs, live.lengths, True, enforce_sorted=False)


class BatchReader:
    """Turns one pass over one loader into `Rows` in which each sample appears once."""

    def __init__(self, loader: Any, model: ReservoirComputer, washout: int = 0) -> None:
        if isinstance(loader, list | tuple | Mapping | CombinedLoader):
            raise ValueError(
                f"expected one DataLoader, got a {type(loader).__name__}: "
                "join the datasets with torch.utils.data.ConcatDataset"
            )
        self._model, self._washout = model, washout
        self._collates = getattr(loader, "batch_sampler", None) is not None
        self._remaining = own_samples(loader)

    def read(self, batch: Any, with_targets: bool = True) -> Rows:
        """Parse `(inputs, targets)` or `(inputs, targets, mask)`; without targets, also inputs."""
        like = self._model.layer.input_weight
        parts = split_batch(batch, "(inputs, targets) or (inputs, targets, mask)", 1 + with_targets)
        parts = move_data_to_device(parts, precise_device(like.device))
        inputs = self.inputs(parts[0])
        targets = inputs.data[..., :0]
        if with_targets:
            readout = self._model.readout
            width, names = readout.out_features, assumptions_of(readout).target_columns
            targets = matching_batch("targets", parts[1], width, inputs, names).data
        given = matching_mask(parts[2], inputs) if len(parts) == 3 else None
        mask = inputs.usable(self._washout, given)

        data, lengths = without_padding(inputs.data, mask), _before_padding(mask).sum(1)
        rows = Rows(data.to(like), targets.to(like), mask.to(like.device), lengths.cpu())
        if self._remaining is not None:
            rows = rows.select(slice(self._remaining))
            self._remaining -= len(rows)
        return rows

    def inputs(self, part: Any) -> Batch:
        """Check the inputs of a batch."""
        layer = self._model.layer
        if self._collates and isinstance(part, Tensor) and part.ndim != 3:
            raise ValueError(
                f"expected inputs of shape (batch, steps, {layer.input_size}), got "
                f"{tuple(part.shape)}: each sample must be a whole sequence. "
                "TimeSeriesDataModule makes such batches from one long series"
            )
        device = precise_device(layer.input_weight.device)
        return as_batch(
            "inputs",
            move_data_to_device(part, device),
            layer.input_size,
            device,
            columns=self._model.columns,
        )


def _before_padding(mask: Tensor) -> Tensor:
    """Masked steps at the end of a sequence are padding."""
    return mask.flip(1).cumsum(1).flip(1) > 0


def without_padding(inputs: Any, mask: Any) -> Any:
    """With zeros for padding, which may hold anything and must reach no tuning or gradient.

    A `mask` of sequences, or of other steps than the inputs', only tells which are empty.
    """
    if not (isinstance(inputs, Tensor) and isinstance(mask, Tensor)):
        return inputs
    if not mask.numel() or mask.shape[:1] != inputs.shape[:1]:
        return inputs  # for the caller to refuse
    live = _before_padding(mask.reshape(len(mask), -1).bool().to(inputs.device))
    live = live if live.shape == inputs.shape[:2] else live[:, 0]
    return inputs.masked_fill(~live.view(*live.shape, *[1] * (inputs.dim() - live.dim())), 0)


def split_batch(batch: Any, form: str = "(inputs, ...)", fewest: int | None = None) -> list[Any]:
    """The parts of a batch; one that is not a tuple or list holds only inputs."""
    if isinstance(batch, Mapping):
        raise ValueError(
            f"expected a batch of {form}, got a dict: return a tuple from the dataset or its "
            "collate_fn"
        )
    several = isinstance(batch, list | tuple) and not isinstance(batch, PackedSequence)
    parts = list(batch) if several else [batch]
    if fewest is not None and not fewest <= len(parts) <= 3:
        raise ValueError(f"expected a batch of {form}, got {len(parts)} item(s)")
    return parts


def distributed_sampler(loader: Any) -> Any:
    """The `DistributedSampler` that deals a loader's samples to the ranks, or None."""
    for owner in (loader, getattr(loader, "batch_sampler", None)):
        if isinstance(sampler := getattr(owner, "sampler", None), DistributedSampler):
            return sampler
    return None


def own_samples(loader: Any) -> int | None:
    """How many samples this rank has before the repeats by which a sampler evens out the ranks."""
    if (sampler := distributed_sampler(loader)) is None:
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))


def in_layout(layer: EIReservoirLayer, values: Tensor) -> Tensor:
    """Swap between batch first, as loaders give it, and the order that `layer` uses."""
    return values if layer.batch_first else values.transpose(0, 1)
