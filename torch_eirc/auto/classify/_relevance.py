"""Automatic relevance determination: how much each feature should count, from a sample.

Ridge regression is a Gaussian process whose covariance is a weighted sum over the features. The
weights follow MacKay's fixed-point rule for its evidence: a set of features gains when the fit
uses it more than chance would. A few rounds stop short of the optimum, which overfits.
"""

import numpy as np
import torch
from torch import Tensor

from ...functional.ridge._leave_one_out import Targets, dual_solution, gram_matrices, precision_of
from ._bank_design import Origins

ROUNDS_FACTOR = 0.4  # rounds, over the root of the number of sequences
MOST_ROUNDS = 5
NOISE = 0.01  # beside a mean variance of 1
SCALE_FLOOR = 1.0  # times the mean deviation in a kind, so that rare events are not magnified
STRIDE = 2  # the rule's steps are short, so each round takes this many at once
_PROBES = 24  # random targets, which show how much of a chain chance would use
_LARGEST_STEP = 1e3  # of a weight in one round, as a factor
_ROUNDING = 2e-7  # a smaller deviation is float32's
_TINY = 1e-20


class Sample:
    """Standardises `features` (P, B) in place, and weighs them for `targets`.

    The features must be sorted by kind. With several `channels`, the chains are weighed as well as
    the kinds, which finds the channels that matter.

    Attributes:
        mean, factor: What standardised each feature. A constant one's factor is 0.
    """

    def __init__(
        self,
        features: Tensor,
        targets: Targets,
        origins: Origins,
        channels: int,
        generator: np.random.Generator,
    ) -> None:
        self.features, self.targets, self.origins = features, targets, origins
        self.by_chain = channels > 1
        size, count = features.shape
        self.uniform = torch.from_numpy(1 - generator.random(size, np.float32))
        self.probes = torch.from_numpy(generator.normal(size=(count, _PROBES)))

        self.mean = features.mean(1)
        features -= self.mean.unsqueeze(1)
        deviation = torch.linalg.vector_norm(features, dim=1) / count**0.5
        softened = deviation + SCALE_FLOOR * _means(deviation, origins.kind)
        self.factor = torch.where(deviation > _ROUNDING, 1 / softened, 0.0)
        if not self.factor.any():
            raise ValueError("sequences: expected them to differ, but they are all alike")
        # Every kind gets a summed variance of 1.
        total = origins.kind.bincount((deviation * self.factor).square())
        self.factor /= total.sqrt().clamp(min=_TINY)[origins.kind]
        features *= self.factor.unsqueeze(1)
        self.variance = (deviation * self.factor).square()

        sizes = origins.kind.bincount()
        self.grams = gram_matrices(*features.split(sizes.tolist()))
        self.prior = origins.prior[sizes.cumsum(0) - 1].float() * (total > 0)

    def chosen(self, most: int, seen: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """At most `most` features and their gains, going by the targets of `seen` alone."""
        share = self._shares(seen)
        weight = share[self.origins.kind]
        if self.by_chain:
            weight *= self._chain_factors(share, seen)
        rows, amount = priority_sample(weight * self.variance, most, self.uniform)
        return rows, (amount / amount.sum() / self.variance[rows]).sqrt()

    def left_out(self, most: int, ridge: float) -> Tensor:
        """Left-out outputs (B, O) for each half, with the features weighed on the other half.

        Weights learned from all the targets would make even random labels look predictable.
        """
        middle = -(-len(self.targets.values) // 2)
        first, second = slice(middle), slice(middle, None)
        outputs = []
        for unseen, seen in ((first, second), (second, first)):
            _, left_out = dual_solution(self._covariance(most, seen), self.targets, ridge)
            outputs.append(left_out[unseen])
        return torch.cat(outputs)

    def _covariance(self, most: int, seen: slice) -> Tensor:
        if not self.by_chain:
            return torch.tensordot(self._shares(seen), self.grams, 1)
        rows, gain = self.chosen(most, seen)
        return gram_matrices(self.features.index_select(0, rows).mul_(gain.unsqueeze(1)))[0]

    def _shares(self, seen: slice) -> Tensor:
        """Each kind's share of the covariance."""
        targets, grams = self.targets.values[seen], self.grams[:, seen, seen].flatten(1)
        share = self.prior / self.prior.sum()
        rounds = round(ROUNDS_FACTOR * int(self.targets.testable[seen].sum()) ** 0.5)
        rounds = min(rounds, MOST_ROUNDS)
        for _ in range(rounds):
            precision = precision_of((share @ grams).view(len(targets), -1), NOISE)
            dual = precision @ targets
            used, expected = (grams @ m.float().flatten() for m in (dual @ dual.mT, precision))
            share = share * _step(used, expected)
            share /= share.sum()
        return share

    def _chain_factors(self, share: Tensor, seen: slice) -> Tensor:
        """Each feature's factor for its chain, with a mean of 1 in each kind."""
        kind, chain, _ = self.origins
        precision = precision_of(torch.tensordot(share, self.grams[:, seen, seen], 1), NOISE)
        dual = precision @ self.targets.values[seen]
        by_chance = torch.linalg.cholesky(precision) @ self.probes[seen]
        readouts = torch.cat([dual, by_chance], 1).float().mT @ self.features[:, seen].mT
        used, expected = (
            chain.bincount(share[kind] * rows.sum(0))
            for rows in readouts.square_().split([dual.shape[1], _PROBES])
        )
        factor = _step(used, expected)[chain]
        return factor / _means(factor, kind)


def _step(used: Tensor, expected: Tensor) -> Tensor:
    """The factor on each set's weight, from its part of what was used and of what was expected."""
    used, expected = used.clamp(min=_TINY), expected.clamp(min=_TINY)
    ratio = (used / used.sum()) / (expected / expected.sum())
    return (ratio**STRIDE).clamp(1 / _LARGEST_STEP, _LARGEST_STEP)


def _means(values: Tensor, group: Tensor) -> Tensor:
    """For each of `values`, the mean over its group."""
    return (group.bincount(values) / group.bincount())[group]


def priority_sample(amount: Tensor, most: int, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """The positions of at most `most` items, with new amounts that are right on average.

    This is priority sampling (Duffield, Lund and Thorup, 2007), with `uniform` draws from (0, 1].
    """
    priority = amount / uniform
    threshold = (
        float(priority.kthvalue(len(priority) - most).values) if len(priority) > most else 0.0
    )
    (chosen,) = (priority > threshold).nonzero(as_tuple=True)
    return chosen, amount[chosen].clamp(min=threshold)
