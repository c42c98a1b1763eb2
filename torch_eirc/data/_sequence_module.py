"""What every DataModule here shares: batches of whole sequences, with a mask."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, cast

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pack_sequence
from torch.utils.data import DataLoader, Dataset, DistributedSampler

Sample = tuple[Tensor, ...]


class SequenceDataModule(LightningDataModule):
    """Serves `(inputs, targets, mask)`, where the mask is true at the steps to fit or score."""

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Cast the float64 data to the dtype of the module in training."""
        if self.trainer is None:
            return batch
        module = self.trainer.lightning_module
        tensors = chain(module.parameters(), module.buffers())
        dtype = next((t.dtype for t in tensors if t.is_floating_point()), module.dtype)
        return tuple(part.to(dtype) if part.data.is_floating_point() else part for part in batch)

    def _prediction_loader(
        self, samples: Sequence[Sample], batch_size: int = 1
    ) -> DataLoader[Sample]:
        loader = sequence_loader(samples, batch_size)
        if self.trainer is None or len(samples) >= self.trainer.world_size:
            return loader
        # Lightning cannot deal a rank nothing to predict, so every rank takes all the samples.
        sampler = DistributedSampler[int](loader.dataset, num_replicas=1, rank=0, shuffle=False)
        return DataLoader(
            loader.dataset, batch_size=batch_size, sampler=sampler, collate_fn=loader.collate_fn
        )


def sequence_loader(
    samples: Sequence[Sample], batch_size: int = 1, shuffle: bool = False
) -> DataLoader[Sample]:
    """Batch samples as `(B, T, ...)` tensors, or as packed sequences if their lengths differ."""
    unequal = len({len(sample[0]) for sample in samples}) > 1
    dataset = cast(Dataset[Sample], samples)
    collate = _pack if unequal else _stack
    # By keyword, because Lightning rebuilds loaders and replaces these arguments.
    return DataLoader(dataset, batch_size=batch_size, shuffle=shuffle, collate_fn=collate)


def _stack(samples: list[Sample]) -> tuple[Tensor, ...]:
    return tuple(torch.stack(part) for part in zip(*samples, strict=True))


def _pack(samples: list[Sample]) -> tuple[PackedSequence, ...]:
    parts = zip(*samples, strict=True)
    return tuple(pack_sequence(list(part), enforce_sorted=False) for part in parts)
