"""A block's constants on a device. Motifs are dealt whole into groups of one warp's lanes."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....functional.recurrent._block import Block, Stage
from ....functional.recurrent._glu import BIAS_LR_MULTIPLIER, ROW_NORM_EPS

LANES = 32  # so that a neuron reads its partner's rate from a register of the same warp


class Lanes(NamedTuple):
    """Both are fresh tensors: Triton would compile again for a view that is aligned differently.

    A lane's indices are its neuron, the column that it reads (its shunt's logit, or else its
    channel), the lanes of its partner and of its target, and its place among the drive's readers.
    Its settings are the leak, input weight, partner's weight, steepness and rate scale. Then come
    the feedforward weight and whether it oscillates, or without shunts the threshold, the target
    rate and the weights from the two bias neurons.
    """

    indices: Tensor  # (lanes, 5), -1 for none; a spare lane's neuron is one past the last
    settings: Tensor  # (lanes, 9)


class Segments(NamedTuple):
    """Neighbouring columns whose gradients add up."""

    starts: Tensor  # and the last one's end
    longest: int

    @classmethod
    def of(cls, owners: np.ndarray, count: int, device: torch.device) -> "Segments":
        """From the sorted segment, below `count`, of each column."""
        starts = np.searchsorted(owners, np.arange(count + 1))
        return cls(sent(starts, torch.int32, device), int(np.diff(starts).max(initial=0)))


class Reservoir(NamedTuple):
    """The neurons that a stage drives."""

    lanes: Lanes
    readers: int  # the lanes that receive input
    channels: Segments  # of those


class StageLayout(NamedTuple):
    # For each row of the GLU: the multipliers of its weights and its bias, the fixed part of its
    # bias, and the slope and intercept of its squared relative norm.
    settings: Tensor
    motifs: Segments  # the neurons under each shunt
    outputs: Segments  # each on its own
    shunted: Reservoir | None


class BlockLayout(NamedTuple):
    stages: list[StageLayout]
    norm: Tensor  # its epsilon and scale


def sent(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The host waits for this copy, after which any stream may read it."""
    return torch.tensor(values, dtype=dtype, device="cpu").to(device)


@functools.lru_cache(maxsize=256)
def layout_of(block: Block, dtype: torch.dtype, device: torch.device) -> BlockLayout:
    stages = [_stage(stage, dtype, device) for stage in block.stages]
    return BlockLayout(stages, sent([block.norm_eps, block.output_scale], dtype, device))


def _stage(stage: Stage, dtype: torch.dtype, device: torch.device) -> StageLayout:
    glu, each = stage.glu, np.arange(stage.glu.size)
    multiplier, offset = glu.lr_multipliers(), np.zeros(glu.rows)
    norm = ((multiplier / glu.row_norm) ** 2, ROW_NORM_EPS) if glu.row_norm else (0, 1)
    shunt = each if stage.motifs is None else stage.motifs.shunt
    outputs, shunted = Segments.of(each, glu.size, device), None
    if glu.shunts:
        offset[glu.size + glu.gates :] = stage.shunt_bias
        indices, table = _shunted_lanes(stage, shunt)
        lanes = Lanes(sent(indices, torch.int32, device), sent(table, dtype, device))
        shunted = Reservoir(lanes, glu.size, outputs)
    columns = np.broadcast_arrays(multiplier, BIAS_LR_MULTIPLIER * multiplier, offset, *norm)
    settings = sent(np.column_stack(columns), dtype, device)
    return StageLayout(settings, Segments.of(shunt, glu.shunts, device), outputs, shunted)


def _shunted_lanes(stage: Stage, shunt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    glu, motifs, step = stage.glu, stage.motifs, np.zeros(len(shunt), int)
    if motifs is not None:
        step += motifs.from_next != 0
        step -= motifs.from_previous + motifs.feedforward != 0
    lane, indices = deal(np.bincount(shunt), step, 0)
    indices[lane, 1] = glu.size + glu.gates + shunt
    settings = np.tile([1.0, 1, 0, 1, 1, 0, 0, 0, 0], (len(indices), 1))
    if motifs is not None:
        own = motifs.leak, motifs.input_weight, motifs.from_previous + motifs.from_next
        rest = motifs.steepness, motifs.rate_scale, motifs.feedforward, motifs.oscillates
        settings[lane, :7] = np.column_stack(np.broadcast_arrays(*own, *rest))
    return indices, settings


def deal(motif_sizes: np.ndarray, step: np.ndarray, reserved: int) -> tuple[np.ndarray, np.ndarray]:
    """Each neuron's lane, and `Lanes.indices` but for the columns and the readers.

    The motifs follow `reserved` neurons, which also have the first lanes of every later group.
    `step` is -1, 0 or 1: from each neuron to its partner.
    """
    lanes, free = list(range(reserved)), reserved
    for size in motif_sizes.tolist():
        used = free % LANES or (LANES if free else 0)
        if used + size > LANES:
            free += LANES - used + reserved
        lanes += range(free, free + size)
        free += size
    lane, linked = np.array(lanes), np.flatnonzero(step)
    indices = np.tile([len(lane), -1, 0, -1, -1], (-(-free // LANES) * LANES, 1))
    indices[lane, 0], indices[lane, 2] = np.arange(len(lane)), lane % LANES + step
    indices[lane[linked] + step[linked], 3] = lane[linked] % LANES
    indices.reshape(-1, LANES, 5)[:, :reserved] = indices[:reserved]
    return lane, indices
