"""auto_classify with one ingredient changed. Each gives a context in which to call it."""

from functools import partial
from unittest.mock import patch

import numpy as np

from torch_eirc.auto.classify import _bank_design, _relevance
from torch_eirc.functional.wiring._base import summed_links
from torch_eirc.functional.wiring._chains import CHAIN, ChainWiring
from torch_eirc.functional.wiring._motifs import BIAS_NEURONS, EXCITER, INHIBITOR


class Unlinked(ChainWiring):
    """Lone leaky neurons over the chains' time scales, each with its chain's input."""

    def draw(self, seed):
        links, neurons = super().draw(seed)
        slowness = np.geomspace(1, CHAIN * self.slowest, self.hidden_size - BIAS_NEURONS)
        neurons["leak"][BIAS_NEURONS:] = 1 - 1 / slowness
        inputs = neurons["input_weight"][BIAS_NEURONS:].reshape(self.chains, CHAIN, -1).sum(1)
        neurons["input_weight"][BIAS_NEURONS:] = inputs.repeat(CHAIN, 0)
        return links._replace(weight=0 * links.weight), neurons


class OneWay(ChainWiring):
    """Each chain is a cascade of leaky neurons, which delays and smooths but cannot ring."""

    def draw(self, seed):
        _, neurons = super().draw(seed)
        rate = np.zeros(self.hidden_size)
        rate[BIAS_NEURONS:] = 1 / np.geomspace(1, self.slowest, self.chains).repeat(CHAIN)
        neurons["leak"][BIAS_NEURONS:] = 1 - rate[BIAS_NEURONS:]
        inputs = neurons["input_weight"][BIAS_NEURONS:].reshape(self.chains, CHAIN, -1)
        inputs[:, 0], inputs[:, 1:] = inputs.sum(1), 0
        rate[BIAS_NEURONS::CHAIN] = 0  # the first of a chain has no link
        excitatory, before = neurons["excitatory"], np.arange(-1, self.hidden_size - 1).clip(0)
        source = np.column_stack([before, np.where(excitatory[before], INHIBITOR, EXCITER)])
        return summed_links(source, np.where(excitatory[source], 1, -1) * rate[:, None]), neurons


def _wiring(wiring):
    return patch.object(_bank_design, "ChainWiring", wiring)


def _views(**change):
    views = [view._replace(**change) for view in _bank_design.VIEWS]
    return patch.object(_bank_design, "VIEWS", views)


ABLATIONS = {
    "No links: lone leaky neurons": partial(_wiring, Unlinked),
    "Links one way only": partial(_wiring, OneWay),
    "No differences": partial(_views, differences=0),
    "Forward only": partial(_views, backward=False),
    "No parts": partial(_views, parts=1),
    "No feature weighting": partial(patch.object, _relevance, "STRIDE", 0),
}
