"""Choosing the members of a system's model, and their shares in its average."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._candidates import Trial
from ._free_run import combined
from ._records import Records

FIRST_PICKS, _PICKS = 4, 16
BAND = 3.0  # in held-out errors: how far from the median a member can pull
_HOPELESS = 9.0  # times the least risk


class Ensemble(NamedTuple):
    members: list[Trial]
    shares: Tensor
    errors: Tensor  # the average's held-out squared error in each output
    risk: float  # their mean, and the variance of the average under disturbed inputs


def selected(searches: list[list[Trial]], records: Records, voters: list[Trial]) -> Ensemble:
    """Caruana and others' ensemble selection, within each search.

    It takes the few best, then adds whichever helps their average most, perhaps again. Held-out
    data can be too like the rest to expose a fragile model, as under a controller that repeats one
    path. So a model's departure from the consensus on disturbed inputs counts as error too.
    That is the median of the `voters`, which should be many and varied.
    """
    truth = records.truth[records.scored[..., 0]]
    trials = [trial for search in searches for trial in search]
    errors = torch.stack([trial.held_out - truth for trial in trials])
    disturbed = torch.stack([trial.disturbed for trial in trials])
    departures = disturbed - torch.stack([voter.disturbed for voter in voters]).median(0).values
    both = torch.cat([errors, departures], 1).flatten(1)
    products, counts = both @ both.T, both.new_zeros(len(trials))
    own = products.diagonal()
    for group in torch.arange(len(trials)).split([len(search) for search in searches]):
        group = group[own[group].argsort()]
        if len(group := group[own[group] <= _HOPELESS * own.min()]):
            picks = (torch.arange(len(group)) < FIRST_PICKS).double()
            while picks.sum() < _PICKS:
                picks[(2 * products[group][:, group] @ picks + own[group]).argmin()] += 1
            counts[group] = picks
    kept = counts.nonzero()[:, 0]
    shares, errors = counts[kept] / counts.sum(), errors[kept]
    band = BAND * torch.tensordot(shares, errors, 1).square().mean(0).sqrt()
    squares = combined(errors, shares, band).square().mean(0)
    # The typical candidate's, since members were chosen for being near the consensus.
    variance = departures.square().mean((1, 2)).median() / FIRST_PICKS
    return Ensemble([trials[k] for k in kept], shares, squares, float(squares.mean() + variance))
