"""EIReservoirRNN with one ingredient changed. Each is called like the class."""

from dataclasses import replace
from unittest.mock import patch

from torch_eirc import EIReservoirLayer, EIReservoirRNN
from torch_eirc.nn.recurrent import _block
from torch_eirc.nn.recurrent._hyperparameters import plan_block


def _reservoirs(rnn: EIReservoirRNN) -> list[EIReservoirLayer]:
    return [module for module in rnn.modules() if isinstance(module, EIReservoirLayer)]


def _unlinked(*sizes, **options) -> EIReservoirRNN:
    """Lone leaky neurons over the same time constants, each of which hears the input."""

    def plan(*block_sizes):
        whole = plan_block(*block_sizes)
        fast, slow = replace(whole.fast, lines=[], paired=0.0), replace(whole.slow, paired=0.0)
        return whole._replace(fast=fast, slow=slow)

    with patch.object(_block, "plan_block", plan):
        return EIReservoirRNN(*sizes, **options)


def _untuned(*sizes, **options) -> EIReservoirRNN:
    """One strength for all inhibitory links: balanced overall, but not neuron by neuron."""
    rnn = EIReservoirRNN(*sizes, **options)
    for layer in _reservoirs(rnn):
        layer.link_weight[layer.link_inhibitory] = layer.link_weight[layer.link_inhibitory].mean()
    return rnn


def _adapting(*sizes, **options) -> EIReservoirRNN:
    rnn = EIReservoirRNN(*sizes, **options)
    for layer in _reservoirs(rnn):
        layer.register_adaptation_hook()
    return rnn


ABLATIONS = {
    "no links": _unlinked,
    "untuned inhibition": _untuned,
    "with the local rule": _adapting,
}
