"""From sequences and a row of targets for each to a bank and its readout, in bounded memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import whole_number
from ..._inputs._ragged import Ragged
from ..._runtime._torch import cpu_by_default, seed_from_torch
from ...functional.ridge._leave_one_out import Fit, Targets, dual_fit, primal_fit
from ...functional.ridge._statistics import added
from ...nn.pooling._bank import ReservoirBank, threads_for
from ...nn.pooling._sequence_model import SequenceModel
from ._bank_design import designed_bank, feature_origins
from ._relevance import Sample

FEATURES = 10_000
LARGEST_SOLVE = 6000  # sequences; with more, the fit sums over this many features instead
WEIGHED_ON = 384  # sequences, at most
FEWEST_UNSEEN = 128  # sequences kept from the feature weighting, if it cannot have all
_CHECKED_ON = 1500  # sequences that a fit from sums leaves out in turn
_CHECKED_WITH = 4000  # features, in the fits that only check
_SUMMED_AT_ONCE = 1024


class Fitted(NamedTuple):
    """outputs = weight @ (bank's features - mean) + bias."""

    mean: Tensor  # (P,)
    weight: Tensor  # (O, P)
    bias: Tensor  # (O,)
    checked: Tensor  # (K,) the numbers of some of the sequences
    left_out: Tensor  # (K, O) their outputs from weights and a readout that never saw their targets

    def fill(self, model: SequenceModel, factor: float = 1.0) -> None:
        """Give `model` this readout, with its outputs multiplied by `factor`."""
        model.mean.copy_(self.mean)
        model.weight.copy_((factor * self.weight).float())
        model.bias.copy_((factor * self.bias).float())


@contextmanager
def fitting(sequences: Ragged, seed: int | None) -> Iterator[np.random.Generator]:
    """The random numbers for one fit, and torch's modes as it needs them."""
    seed = seed_from_torch() if seed is None else whole_number("seed", seed, 0)
    on_cpu, no_autocast = cpu_by_default(), torch.autocast("cpu", enabled=False)
    with torch.inference_mode(False), torch.no_grad(), no_autocast, on_cpu, threads_for(sequences):
        yield np.random.default_rng(seed)


def fit_regressor(
    sequences: Ragged, values: np.ndarray, seed: int | None, neurons: int | None
) -> SequenceModel:
    """A model of the standardised float64 `values` (B, O)."""
    with fitting(sequences, seed) as generator:
        bank = designed_bank(sequences, generator, neurons)
        targets = Targets(torch.from_numpy(values), torch.ones(len(values), dtype=torch.bool))
        fitted = fit_readout(bank, sequences, targets, np.zeros(len(values), int), generator)
        model = SequenceModel(bank, values.shape[1], sequences)
        fitted.fill(model)
        return model


def fit_readout(
    bank: ReservoirBank,
    sequences: Ragged,
    targets: Targets,
    strata: np.ndarray,
    generator: np.random.Generator,
) -> Fitted:
    """Leave in `bank` the features that suit the `targets`, and fit a readout to them.

    The sample that chooses the features is spread over the `strata` (B,), such as the classes.
    """
    count = len(sequences)
    seen = count if count <= WEIGHED_ON else min(WEIGHED_ON, count - FEWEST_UNSEEN)
    order = _stratified_order(strata, generator)
    # Pairs stay together in the order, so its even and odd places make two like halves.
    order[:seen] = torch.cat([order[:seen:2], order[1:seen:2]])
    sequences, targets = sequences.picked(order), targets.picked(order)

    origins = feature_origins(bank)
    by_kind = origins.kind.argsort(stable=True)
    features = _features(bank, sequences.picked(torch.arange(seen)), places=by_kind.argsort())
    sample = Sample(
        features, targets.picked(slice(seen)), origins.picked(by_kind), bank.channels, generator
    )
    rows, gain = sample.chosen(FEATURES if count <= LARGEST_SOLVE else LARGEST_SOLVE)
    kept, rank = by_kind[rows].sort()
    rows, gain = rows[rank], gain[rank].unsqueeze(1)
    bank.kept = kept.to(bank.level.device)
    mean, factor = sample.mean[rows], sample.factor[rows].unsqueeze(1) * gain

    def scaled(index: Tensor) -> Tensor:
        return _features(bank, sequences.picked(index)).sub_(mean.unsqueeze(1)).mul_(factor)

    checked = torch.arange(seen, count)
    if count > LARGEST_SOLVE:
        checked = checked[:_CHECKED_ON]
        fit = _fit_from_sums(scaled, targets, checked)
        left_out = fit.left_out
    elif count > seen:
        features = sample.features.index_select(0, rows).mul_(gain)
        fit = dual_fit(torch.cat([features, scaled(checked)], 1), targets)
        left_out = fit.left_out[checked]
    else:
        fit = dual_fit(sample.features.index_select(0, rows).mul_(gain), targets)
        checked, left_out = torch.arange(count), sample.left_out(_CHECKED_WITH, fit.ridge)
    return Fitted(mean, (fit.weight * factor).mT, fit.bias, order[checked], left_out)


def _fit_from_sums(features: Callable[[Tensor], Tensor], targets: Targets, checked: Tensor) -> Fit:
    statistics = None
    for index in torch.arange(len(targets.values)).split(_SUMMED_AT_ONCE):
        statistics = added(statistics, features(index).mT, targets.values[index], None)
    assert statistics is not None
    return primal_fit(statistics, features(checked), targets.picked(checked))


def _stratified_order(strata: np.ndarray, generator: np.random.Generator) -> Tensor:
    """A random order, in pairs from one stratum, that keeps the strata in proportion throughout."""
    grouped = np.lexsort((generator.random(len(strata)), strata))
    sizes = np.bincount(strata)
    rank = np.arange(len(strata)) - np.repeat(sizes.cumsum() - sizes, sizes)
    progress = (rank - rank % 2) / np.repeat(sizes, sizes)
    return torch.from_numpy(grouped[progress.argsort(kind="stable")])


def _features(bank: ReservoirBank, sequences: Ragged, places: Tensor | None = None) -> Tensor:
    """The bank's features (P, B) on the CPU, each in the row that `places` names, if given."""
    features = torch.empty(len(bank.kept), len(sequences), dtype=torch.float32)
    places = torch.arange(len(features)) if places is None else places
    chunks = list(sequences.chunks())
    for index, columns in zip(chunks, features.split([*map(len, chunks)], 1), strict=True):
        for rows, block in bank(sequences.picked(index)):
            columns.index_copy_(0, places[rows], block.cpu())
    order = torch.cat(chunks).numpy()
    in_order = (np.diff(order) > 0).all()
    return features if in_order else torch.from_numpy(features.numpy().take(order.argsort(), 1))
