"""The wiring of `EIReservoirRNN`: oscillating pairs, delay lines and single leaky neurons.

Every neuron has one excitatory and one inhibitory link, of equal strength. That is what `design`
gives for targets of 0.5, so potentials rest at 0. Where a motif supplies only one of the two, the
other comes from a bias neuron: the first two, one of each kind, which receive no input.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ._base import Links, Wiring, summed_links

STEEPNESS = 4.0  # so that the slope at rest is 1, and a weight is its entry in the Jacobian
EXCITER, INHIBITOR, BIAS_NEURONS = 0, 1, 2
FASTEST = 1.5  # radians a step; past a right angle, a pair would need a negative leak


@dataclass
class MotifWiring(Wiring):
    """The first neuron of each motif receives one input channel.

    Attributes:
        lines: The neurons in each delay line. A line of one only relays its channel.
        paired: The share of the other neurons that are in pairs.
        shortest, longest: The range of time constants, in steps.
        gain: The input weight of a neuron without memory.
        taper: Input weights fall as this power of the time constant. At 0.5 noise moves all
            neurons alike, and at 1 a constant does.
        line_gain: A factor on the input weights of the delay lines.
    """

    input_size: int
    hidden_size: int
    lines: Sequence[int]
    paired: float
    shortest: float
    longest: float
    gain: float
    taper: float
    line_gain: float = 1.0

    def draw(self, seed: int) -> tuple[Links, dict[str, np.ndarray]]:
        size, generator = self.hidden_size, np.random.default_rng(seed)
        free = np.arange(BIAS_NEURONS, size)
        lengths = np.array(self.lines, int)
        in_pairs = 2 * int(self.paired * (len(free) - lengths.sum()) / 2)
        pairs, lines, single = np.split(free, [in_pairs, in_pairs + lengths.sum()])
        excitatory = generator.random(size) < 0.5
        excitatory[[EXCITER, INHIBITOR]] = True, False
        # The motif's own link into each neuron, its strength, and the neuron's leak and gain.
        partner, strength = np.full(size, EXCITER), np.zeros(size)
        leak, gain = np.zeros(size), np.zeros(size)

        # A pair's Jacobian, [[leak, -strength], [strength, leak]], turns and shrinks its state.
        first, second = pairs[0::2], pairs[1::2]
        memory = self._time_constants(generator, len(first))
        decay, slowest = np.exp(-1 / memory), np.minimum(1 / memory, FASTEST)
        angle = np.exp(generator.uniform(np.log(slowest), np.log(FASTEST)))
        excitatory[first], excitatory[second] = True, False
        partner[first], partner[second] = second, first
        leak[pairs], strength[pairs] = (np.repeat(decay * f(angle), 2) for f in (np.cos, np.sin))
        gain[first] = (2 * (1 - decay**2)) ** self.taper

        starts = np.cumsum(lengths) - lengths
        heads, followers = lines[starts], np.delete(lines, starts)
        partner[followers], strength[lines], gain[heads] = followers - 1, 1, self.line_gain

        leak[single] = np.exp(-1 / self._time_constants(generator, len(single)))
        strength[single], gain[single] = 1 - leak[single], (1 - leak[single] ** 2) ** self.taper

        driven = np.concatenate([heads, first, single])
        channels = np.resize(generator.permutation(self.input_size), len(driven))
        input_weight = np.zeros((size, self.input_size))
        input_weight[driven, channels] = self.gain * gain[driven]
        source = np.column_stack([partner, np.where(excitatory[partner], INHIBITOR, EXCITER)])
        weight = np.where(excitatory[source], 1, -1) * strength[:, None]
        neurons = {"excitatory": excitatory, "input_weight": input_weight, "leak": leak}
        return summed_links(source, weight), neurons

    def _time_constants(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """One from each of `count` equal parts of the range, in logs, so that none is missed."""
        place = (generator.permutation(count) + generator.random(count)) / max(count, 1)
        return self.shortest * (self.longest / self.shortest) ** place
