"""One tune-and-solve of a reservoir computer over loaders, on one process or several."""

import copy
from collections.abc import Iterator, Sized
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from .._checks import check_finite
from ..nn.layer._layer import adapt_layer
from ..nn.models._computer import ReservoirComputer
from ..nn.models._fit_checks import Run, warn_of_problems
from ..nn.readout._readout import assume, assumptions_of, statistics_of, stored_solution
from ..nn.state._buffers import working_dtype
from ._batches import BatchReader, Rows, distributed_sampler, in_layout
from ._sources import with_source
from ._trainer import shards_loaders


class Fitting:
    """Works on a copy of the model, and hands it over only with a solved readout.

    So a failed run leaves the model as it was, and DDP's broadcasts of buffers, which reach only
    the original, cannot overwrite a rank's statistics.
    """

    reader_type: type[BatchReader] = BatchReader

    def __init__(self, model: ReservoirComputer, trainer: Trainer, washout: int) -> None:
        self._original, self._trainer, self._washout = model, trainer, washout
        self._model = copy.deepcopy(model).eval()
        self._model.readout.reset()
        self._distributed = trainer.world_size > 1
        self._unpublished = False
        self._loader: Any = None  # of the training data
        self._run: Run | None = None  # the longest sequence so far

    def reader(self, loader: Any) -> BatchReader:
        """For the Trainer's own pass over the training data."""
        self._loader = loader
        return self.reader_type(loader, self._model, self._washout)

    def adapt(self, loader: Any, limit: float) -> None:
        """Apply the local rule to each batch in turn. See `_whole_pass` for `limit`."""
        for batch in self._whole_pass(loader, limit, with_targets=False):
            inputs = batch.packed_inputs() if batch else None
            if self._on_any_rank(inputs is not None):
                adapt_layer(self._model.layer, inputs, None, synchronize=self._distributed)

    def design(self, loader: Any, limit: float, spectral_radius: float | None) -> None:
        """Apply the one-step rule for the mean of all inputs."""
        layer = self._model.layer
        total, steps = torch.zeros(layer.input_size, dtype=torch.float64), 0
        for batch in self._whole_pass(loader, limit, with_targets=False):
            if batch:
                check_finite("inputs", batch.inputs)
                total += batch.inputs.cpu().double().sum((0, 1))
                steps += int(batch.lengths.sum())
        sums = torch.cat([total, total.new_tensor([steps])])
        if self._distributed:
            strategy = self._trainer.strategy
            sums = strategy.reduce(sums.to(strategy.root_device), reduce_op="sum")
        if sums[-1] == 0:
            raise ValueError("there are no training steps to design for: check the loader and mask")
        layer.design((sums[:-1] / sums[-1]).to(layer.input_weight), spectral_radius)

    def accumulate(self, batch: Rows | None) -> None:
        """Add this rank's share of one step to the ridge statistics."""
        self._unpublished = True  # on every rank alike, since publishing is collective
        if batch and batch.mask.any():
            parts = (batch.inputs, batch.targets, batch.mask)
            inputs, targets, mask = (in_layout(self._model.layer, part) for part in parts)
            states = self._model.accumulate(inputs, targets, mask=mask)
            row = int(batch.lengths.argmax())
            steps = int(batch.lengths[row])
            if self._run is None or steps > self._run.inputs.shape[1]:
                last = states[row : row + 1].to(working_dtype(states.dtype))
                self._run = Run(batch.inputs[row : row + 1, :steps], last, self._washout)

    def accumulate_all(self, loader: Any) -> None:
        """Add a whole loader, outside the Trainer's own loop."""
        self._loader = loader
        for batch in self._whole_pass(loader, self._trainer.limit_train_batches, with_targets=True):
            self.accumulate(batch)

    def publish(self) -> bool:
        """Solve with all data so far and update the original. Return whether it changed."""
        if not self._unpublished:
            return False
        # Validation starts under inference_mode, whose tensors could never be updated again.
        with torch.inference_mode(False), torch.no_grad():
            readout = self._model.readout.solve(synchronize=self._distributed)
            assume(readout, with_source(assumptions_of(readout), self._loader, self._washout))
            self._original.load_state_dict(self._model.state_dict())
        self._unpublished = False
        return True

    def review(self) -> None:
        """Warn if the reservoir cannot work. Only rank 0 holds the sums."""
        layer, readout = self._model.layer, self._model.readout
        if (statistics := statistics_of(readout)) is not None and readout.fitted:
            warn_of_problems(layer, statistics, stored_solution(readout), self._run)

    def _on_any_rank(self, condition: bool) -> bool:
        return self._trainer.strategy.reduce_boolean_decision(condition, all=False)

    def _whole_pass(self, loader: Any, limit: float, with_targets: bool) -> Iterator[Rows | None]:
        """Yield each sample on one rank, and None on ranks that only keep step with the others.

        A loader that Lightning would shard is read whole by rank 0. Adaptation is sequential, so
        only that gives the weights of a single process. `limit` is like the Trainer's
        `limit_train_batches`: a number of batches for each rank, or a share of them.
        """
        if isinstance(loader, Iterator):
            raise ValueError(
                "the training data is read twice, so it cannot be a one-shot iterator: "
                "pass a DataLoader, or use tuning='none'"
            )
        reader = self.reader_type(loader, self._model, self._washout if with_targets else 0)
        takes_part = self._trainer.is_global_zero or self._is_sharded(loader)
        batches = islice(loader if takes_part else (), self._batches(loader, limit))
        while self._on_any_rank((batch := next(batches, None)) is not None):
            yield None if batch is None else reader.read(batch, with_targets)

    def _is_sharded(self, loader: Any) -> bool:
        return (
            not shards_loaders(self._trainer)
            or not isinstance(loader, DataLoader)
            or isinstance(loader.dataset, IterableDataset)
            or distributed_sampler(loader) is not None
        )

    def _batches(self, loader: Any, limit: float) -> int | None:
        if isinstance(getattr(loader, "dataset", loader), Sized):
            if isinstance(limit, int):
                return limit * (1 if self._is_sharded(loader) else self._trainer.world_size)
            return None if limit == 1 else max(1, int(limit * len(loader)))
        # A stream may never end: read as much of it as the Trainer will.
        limits = (self._trainer.limit_train_batches, self._trainer.max_steps)
        return min((n for n in limits if isinstance(n, int) and n >= 0), default=None)


def copy_from_rank_zero(module: nn.Module, trainer: Trainer) -> None:
    """Give all ranks rank 0's state, including the settings and shapes that DDP cannot copy."""
    if trainer.world_size > 1:
        module.load_state_dict(trainer.strategy.broadcast(module.state_dict()))
