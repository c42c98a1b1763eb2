"""EIReservoirLSTM with one ingredient taken out. Each is called like the class, for one layer."""

from dataclasses import replace

import numpy as np
import torch

from torch_eirc import EIReservoirLSTM
from torch_eirc.functional.recurrent._block import Stage
from torch_eirc.functional.recurrent._lstm import lstm_block
from torch_eirc.kernels.recurrent._fused import fused_block, pass_for

OPEN = 30.0  # the bias of a shunt that leaves its neurons no memory


class _Ablated(EIReservoirLSTM):
    learns_shunts = True, True  # in the reservoir, and at the outputs

    def __init__(self, input_size: int, width: int, batch_first: bool) -> None:
        super().__init__(input_size, width, batch_first=batch_first)
        block = lstm_block(input_size, width, width)
        self.block = replace(block, stages=self.changed(*block.stages))

    def changed(self, entry: Stage, exit: Stage) -> tuple[Stage, Stage]:
        raise NotImplementedError

    def _run_block(self, k, inputs, state, steps):
        pairs = (self.weight_ih_l0, self.bias_ih_l0), (self.weight_hh_l0, self.bias_hh_l0)
        weights = []
        for (weight, bias), stage, learns in zip(
            pairs, self.block.stages, self.learns_shunts, strict=True
        ):
            used = (torch.arange(len(bias)) < len(bias) - stage.glu.shunts) | learns
            weights += [used[:, None] * weight, used * bias, None]
        kind = pass_for("auto", inputs)
        return fused_block(kind, None, self.block, steps, inputs, *state, *weights)


def _unlinked(entry: Stage, shunt_bias: np.ndarray) -> Stage:
    zeros, ones = np.zeros_like(entry.motifs.leak), np.ones_like(entry.motifs.leak)
    links = dict.fromkeys(("from_previous", "from_next", "feedforward", "oscillates"), zeros)
    motifs = entry.motifs._replace(leak=ones, input_weight=ones, **links)
    return entry._replace(motifs=motifs, shunt_bias=shunt_bias)


class NoReservoir(_Ablated):
    """`c` only relays the present input, so the shunted outputs hold all the memory."""

    learns_shunts = False, True

    def changed(self, entry, exit):
        return _unlinked(entry, np.full_like(entry.shunt_bias, OPEN)), exit


class NoLinks(_Ablated):
    """`c` is a second row of single shunted neurons."""

    def changed(self, entry, exit):
        return _unlinked(entry, np.linspace(-4, 4, len(entry.shunt_bias))), exit


class NoShunting(_Ablated):
    """The reservoir keeps its first time constants whatever comes in, and `h` has no memory."""

    learns_shunts = False, False

    def changed(self, entry, exit):
        return entry, exit._replace(shunt_bias=np.full_like(exit.shunt_bias, OPEN))


ABLATIONS = {"no reservoir": NoReservoir, "no links": NoLinks, "no shunting": NoShunting}
