"""The reservoirs of `auto_classify`, drawn to suit the lengths and scales of the sequences."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import whole_number
from ..._inputs._ragged import Ragged
from ...functional._dynamics import target_potential
from ...functional._network import to_precise
from ...functional.wiring._chains import CHAIN, ChainWiring, chain_of_each_neuron
from ...functional.wiring._motifs import STEEPNESS
from ...nn.layer._layer import EIReservoirLayer
from ...nn.pooling._bank import ReservoirBank, View
from ...nn.pooling._summary import summary_rows

VIEWS = [
    View(differences=0, backward=False, parts=2),
    View(differences=0, backward=True, parts=12),
    View(differences=1, backward=False, parts=12),
    View(differences=1, backward=True, parts=2),
    View(differences=2, backward=False, parts=2),
    View(differences=2, backward=True, parts=12),
]
SHORTEST_PART = 3  # steps
CHAINS = 30, 90  # the range of their number in a reservoir
CHAINS_PER_CHANNEL = 2
BANDS = 3  # of time scales, which are weighed apart
GAINS = 0.15, 1.2  # from nearly linear to clipping the peaks
SLOWNESS_PER_STEP = 0.06  # so that the slowest chain swings a few times in a sequence
SLOWEST = 2.0, 1000.0  # the range of that chain's slowness; float32 resolves no more

_TRIAL_SEQUENCES = 16, 64  # the range of how many set the levels
_TRIAL_STEPS = 1024  # in all of those, if the range allows
_CLEARANCE = 2e-6  # between a level and the rate it came from, which recurs on a plateau
_VALUES_AT_ONCE = 2**22
_USUAL_ROWS, _USUAL_QUANTILES = 2000, (0.01, 0.5, 0.99)
_SWAMPING = 100  # times the usual range


class Origins(NamedTuple):
    """Where each of a bank's features comes from, (P,)."""

    kind: Tensor  # numbers the combinations of differences, band of time scales and statistic
    chain: Tensor
    prior: Tensor  # the weight of its kind, before any labels are seen

    def picked(self, index: Tensor) -> "Origins":
        return Origins(*(tensor[index] for tensor in self))


def designed_bank(
    sequences: Ragged, generator: np.random.Generator, neurons: int | None = None
) -> ReservoirBank:
    """A bank of about so many `neurons` on the sequences' device, with all its features kept."""
    centre, spread = _robust_scales(sequences.rows, *_channel_scales(sequences.rows))
    varying = np.flatnonzero(spread.numpy())
    if not len(varying):
        raise ValueError("sequences: expected some variation, got the same values at every step")
    steps = int(sequences.lengths.median())
    slowest = float(np.clip(SLOWNESS_PER_STEP * steps, *SLOWEST))
    most_parts = max(2, steps // SHORTEST_PART)
    views = [view._replace(parts=min(view.parts, most_parts)) for view in VIEWS]
    chains = int(np.clip(CHAINS_PER_CHANNEL * len(varying), *CHAINS))
    if neurons is not None:
        chains = max(BANDS, round(whole_number("hidden_size", neurons) / (CHAIN * len(VIEWS))))
    layers = []
    for view in views:
        # A slow chain sums its input over many steps, but differences sum to no more than it.
        taper = 0 if view.differences else 1
        wiring = ChainWiring(len(centre), chains, varying, slowest, GAINS, taper)
        layer = EIReservoirLayer(
            wiring.input_size,
            wiring.hidden_size,
            wiring=wiring,
            steepness=STEEPNESS,
            seed=int(generator.integers(2**62)),
            device=sequences.rows.device,
            dtype=torch.float32,
        )
        layers.append(layer)
    bank = ReservoirBank(layers, views)
    bank.centre, bank.spread = centre, spread.where(spread > 0, 1.0)
    bank.level = _levels(bank, sequences, generator)
    return bank


def _channel_scales(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's mean and deviation, in float64 on the CPU. A constant one's is exactly 0."""
    blocks = rows.split(max(1, _VALUES_AT_ONCE // rows.shape[1]))
    extremes = torch.cat([torch.stack(to_precise(block).aminmax(dim=0)) for block in blocks])
    low, high = extremes.aminmax(dim=0)
    # Measured within the range, so that no units are large or small enough to spoil a square.
    middle, reach = low / 2 + high / 2, high / 2 - low / 2
    total = squares = torch.zeros_like(middle)
    for block in blocks:
        scaled = (to_precise(block) - middle) / reach.where(reach > 0, 1.0)
        total, squares = total + scaled.sum(0), squares + scaled.square().sum(0)
    mean = total / len(rows)
    deviation = (squares / len(rows) - mean.square()).clamp(min=0).sqrt()
    return (middle + reach * mean).cpu(), (reach * deviation).cpu()


def _robust_scales(rows: Tensor, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """Scale a channel by its usual range where a few wild values would shrink it to rounding."""
    some = rows[:: -(-len(rows) // _USUAL_ROWS)].cpu().double().numpy()
    low, middle, high = torch.from_numpy(np.quantile(some, _USUAL_QUANTILES, axis=0))
    swamped = (high > low) & (deviation > _SWAMPING * (high - low))
    return middle.where(swamped, mean), (high - low).where(swamped, deviation)


def _levels(bank: ReservoirBank, sequences: Ragged, generator: np.random.Generator) -> Tensor:
    """Each neuron's rate at a random step, so that the shares of time above are evenly spread."""
    count = np.clip(_TRIAL_STEPS // int(sequences.lengths.median()), *_TRIAL_SEQUENCES)
    trial = sequences.picked(torch.from_numpy(generator.permutation(len(sequences))[:count]))
    rows = generator.integers(len(trial), size=bank.level.shape)
    steps = generator.integers(trial.lengths.numpy()[rows])
    side = generator.choice(np.array([-1, 1], np.float32), bank.level.shape)
    level = torch.from_numpy(_CLEARANCE * side).to(bank.level.device)
    for member, (runner, inputs) in enumerate(bank.driven(trial)):
        state = target_potential(runner.network).expand(1, len(trial), -1)
        for span, rates, _ in runner.chunks(inputs.unsqueeze(0), state):
            row, step = rows[member], steps[member] - span.start
            neurons = np.flatnonzero((step >= 0) & (step < rates.shape[2]))
            level[member, neurons] += rates[0, row[neurons], step[neurons], neurons]
    return level.clamp(_CLEARANCE, 1 - _CLEARANCE)


def feature_origins(bank: ReservoirBank) -> Origins:
    """The origins of all the features of a `designed_bank`."""
    chain = chain_of_each_neuron(bank.level.shape[1])
    count = chain[-1] + 1
    band = chain * BANDS // count
    numbers: dict[tuple[int, str, int], int] = {}
    kinds, chains, priors = [], [], []
    for member, view in enumerate(bank.views):
        for statistic, parts in summary_rows(view.parts):
            family = "peak" if statistic == "trough" else statistic
            number = numbers.setdefault((view.differences, family, parts), len(numbers))
            kinds.append(number * BANDS + band)
            chains.append(member * count + chain)
            priors.append(np.full(len(chain), _prior(view.differences, family, parts)))
    return Origins(*(torch.from_numpy(np.concatenate(each)) for each in (kinds, chains, priors)))


def _prior(differences: int, statistic: str, parts: int) -> float:
    """Shares, whole sequences and differenced inputs help more often than the others."""
    doubts = (statistic != "share") + (parts > 1) + (differences == 0)
    return 0.6**doubts
