"""Adding up the ridge sums of all ranks, so that each sample counts once."""

from typing import NamedTuple

import torch

from ...functional.ridge._statistics import Statistics, merge
from ..execution._distributed import gather

_CPU = torch.device("cpu")


class Loaded(NamedTuple):
    """Sums that came from a saved state, which other ranks may have loaded too."""

    statistics: Statistics
    share: float = 1.0  # what forgetting has left of them


def over_ranks(statistics: Statistics | None, loaded: Loaded | None = None) -> Statistics | None:
    """The total of every rank's `statistics`, which contain what that rank has `loaded`."""
    own = None if statistics is None else statistics.moved(_CPU)
    base = None
    if loaded is not None and statistics is not None:
        # One object, where nothing was added, is sent once and recognised below.
        same = loaded.statistics is statistics
        base = own if same else loaded.statistics.moved(_CPU), loaded.share

    total: Statistics | None = None
    counted: list[Statistics] = []
    for part, origin in gather((own, base)):
        repeated = origin is not None and any(all(map(torch.equal, origin[0], c)) for c in counted)
        if part is None or (repeated and part is origin[0]):
            continue
        total = merge(total, part)
        if repeated:
            total = merge(total, origin[0].decayed(-origin[1]))
        elif origin is not None:
            counted.append(origin[0])
    return total
