"""A block's constants on a device. Motifs are dealt whole into groups of one warp's lanes."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....functional.recurrent._block import Block, Motifs, Stage
from ....functional.recurrent._glu import BIAS_LR_MULTIPLIER

LANES = 32  # so that a neuron reads its partner's rate from a register of the same warp


class Lanes(NamedTuple):
    indices: Tensor  # (lanes, 4): the neuron, its shunt's column, its partner's and target's lanes
    settings: (
        Tensor  # (lanes, 7): leak, link, feedforward, input weight, oscillates, steepness, scale
    )


class StageLayout(NamedTuple):
    lanes: Lanes
    motif_starts: Tensor
    longest: int  # of the motifs
    multiplier: Tensor  # (rows, 1) of the weights' learning rates
    bias_multiplier: Tensor
    offset: Tensor  # the fixed part of the bias


@functools.lru_cache(maxsize=256)
def layout_of(block: Block, dtype: torch.dtype, device: torch.device) -> list[StageLayout]:
    return [_stage(stage, dtype, device) for stage in block.stages]


def _stage(stage: Stage, dtype: torch.dtype, device: torch.device) -> StageLayout:
    glu, motifs = stage.glu, stage.motifs
    shunt = np.arange(glu.size) if motifs is None else motifs.shunt
    starts = np.searchsorted(shunt, np.arange(glu.shunts + 1))
    lane = _lane_of_each(np.diff(starts))
    count = -(-(lane[-1] + 1) // LANES) * LANES
    indices = np.tile([glu.size, 0, 0, -1], (count, 1))  # a spare lane has no neuron
    settings = np.tile([1.0, 0, 0, 1, 0, 1, 1], (count, 1))
    indices[lane, :2] = np.c_[np.arange(glu.size), glu.size + glu.gates + shunt]
    if motifs is not None:
        indices[lane, 2:], settings[lane] = _links(motifs, lane % LANES)

    multiplier, offset = glu.lr_multipliers(), np.zeros(glu.rows)
    offset[glu.size + glu.gates :] = stage.shunt_bias
    floats = settings, multiplier[:, None], BIAS_LR_MULTIPLIER * multiplier, offset
    sent = [torch.tensor(values, dtype=dtype, device=device) for values in floats]
    whole = [torch.tensor(values, dtype=torch.int32, device=device) for values in (indices, starts)]
    return StageLayout(Lanes(whole[0], sent[0]), whole[1], int(np.diff(starts).max()), *sent[1:])


def _lane_of_each(motif_sizes: np.ndarray) -> np.ndarray:
    lanes: list[int] = []
    for size in motif_sizes.tolist():
        free = lanes[-1] + 1 if lanes else 0
        first = free if free % LANES + size <= LANES else free + -free % LANES
        lanes += range(first, first + size)
    return np.array(lanes)


def _links(motifs: Motifs, lane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last two columns of `Lanes.indices`, and `Lanes.settings`, for each neuron."""
    step = (motifs.from_next != 0).astype(int) - (motifs.from_previous + motifs.feedforward != 0)
    linked, target = np.flatnonzero(step), np.full(len(lane), -1)
    target[linked + step[linked]] = lane[linked]
    link = motifs.from_previous + motifs.from_next
    own = motifs.leak, link, motifs.feedforward, motifs.input_weight, motifs.oscillates
    settings = np.broadcast_arrays(*own, motifs.steepness, motifs.rate_scale)
    return np.column_stack([lane + step, target]), np.column_stack(settings)
