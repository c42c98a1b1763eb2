"""Reading all the training data once more, without disturbing the Trainer's own pass."""

from collections.abc import Iterable, Iterator, Mapping, Sized
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from ._batches import distributed_sampler
from ._trainer import shards_loaders


def check_rereadable(loader: Any) -> None:
    if isinstance(loader, Iterator | list | tuple | Mapping | CombinedLoader):
        raise ValueError(
            f"expected one DataLoader, which can be read again to solve the readout, got a "
            f"{type(loader).__name__}: join datasets with torch.utils.data.ConcatDataset"
        )


def whole_pass(loader: Any, trainer: Trainer) -> Iterator[Any]:
    """This rank's batches, on its device. If all ranks have this loader, each sample comes once."""
    limits = [trainer.limit_train_batches, trainer.max_steps]
    endless = not isinstance(getattr(loader, "dataset", loader), Sized)
    cut = endless or trainer.fast_dev_run  # type: ignore[attr-defined]
    most = min((n for n in limits if cut and isinstance(n, int) and n >= 0), default=None)
    # Shuffling and augmentation draw numbers, which must not depend on how often this is called.
    with torch.random.fork_rng(devices=[]):
        for batch in islice(_private_copy(loader, trainer), most):
            if (data := trainer.datamodule) is not None:  # type: ignore[attr-defined]
                batch = data.on_before_batch_transfer(batch, 0)
            yield trainer.strategy.batch_to_device(batch)


def _private_copy(loader: Any, trainer: Trainer) -> Iterable[Any]:
    """A loader with workers of its own, that drops no last batch."""
    if not isinstance(loader, DataLoader):
        return loader
    options: dict[str, Any] = {
        name: getattr(loader, name) for name in ("collate_fn", "num_workers", "worker_init_fn")
    }
    if isinstance(loader.dataset, IterableDataset):
        return DataLoader(loader.dataset, loader.batch_size, **options)
    sampler, size = distributed_sampler(loader), loader.batch_size
    if size is None:  # the sampler makes the batches
        keys = list(loader.sampler if loader.batch_sampler is None else loader.batch_sampler)
    else:
        indices = loader.sampler if sampler is None else range(len(sampler.dataset))
        keys = list(BatchSampler(sorted(indices), size, drop_last=False))
    if trainer.world_size > 1 and (
        shards_loaders(trainer) if sampler is None else size is not None
    ):
        keys = trainer.strategy.broadcast(keys)[trainer.global_rank :: trainer.world_size]
    if loader.batch_sampler is None:
        return DataLoader(loader.dataset, None, sampler=keys, **options)
    return DataLoader(loader.dataset, batch_sampler=keys, **options)
