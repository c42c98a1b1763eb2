"""A block's constants as the loops read them, and its GLUs' parameters folded for them."""

import functools
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, from_numpy

from ...._inputs._arrays import array_of
from ....functional.recurrent._block import Block, Motifs, Stage
from ....functional.recurrent._glu import BIAS_LR_MULTIPLIER, ROW_NORM_EPS, GLUConfig
from .._ellpack import Array, rounded_up
from .._memory import aligned_zeros
from ._glu import GLU
from ._reservoir import Neurons


class StageLayout(NamedTuple):
    config: GLUConfig
    multiplier: Array  # of each row's learning rate, with a spare line
    offset: Array  # the fixed part of each row's bias, likewise
    neurons: Any  # `Neurons`, but for the last stage


@functools.lru_cache(maxsize=256)
def layout_of(block: Block, dtype: Any) -> list[StageLayout]:
    columns = np.cumsum([0, *block.neurons]).tolist()
    return [_stage(*pair, dtype) for pair in zip(block.stages, columns, strict=True)]


def _stage(stage: Stage, column: int, dtype: Any) -> StageLayout:
    glu = stage.glu
    multiplier, offset = np.zeros((2, glu.rows + 16), dtype)
    multiplier[: glu.rows] = glu.lr_multipliers()
    if stage.shunt_bias is not None:
        offset[glu.size + glu.gates : glu.rows] = stage.shunt_bias
    neurons = stage.motifs and _neurons(stage.motifs, column, glu, dtype)
    return StageLayout(glu, multiplier, offset, neurons)


def _neurons(motifs: Motifs, column: int, glu: GLUConfig, dtype: Any) -> Neurons:
    size, from_bias_neurons = len(motifs.leak), motifs.from_bias_neurons
    table = aligned_zeros(11 * rounded_up(size), dtype).reshape(11, -1)
    table[:9, :size] = motifs[2:11]
    if from_bias_neurons is not None:
        table[9:, :size] = from_bias_neurons
    channel, shunt = np.zeros((2, rounded_up(size)), np.uint32)
    channel[:size], shunt[:size] = motifs.channel, motifs.shunt
    if np.array_equal(motifs.channel, np.arange(size)) and glu.size == size:
        channel = channel[:0]
    constants = float(motifs.steepness), float(motifs.rate_scale), from_bias_neurons is not None
    return Neurons(size, column, *constants, table, channel, shunt if glu.shunts else shunt[:0])


class FoldedGLU:
    """A GLU whose gains and normalisation have become one factor on each row's product."""

    def __init__(
        self, stage: StageLayout, weight: Tensor, bias: Tensor | None, log_gain: Tensor | None
    ) -> None:
        self._config, rows = stage.config, stage.config.rows
        self._factor, self._bias, self._bias_factor = stage.multiplier, stage.offset, None
        multiplier, self._has_gain = stage.multiplier[:rows], log_gain is not None
        if bias is not None:
            self._bias, self._bias_factor = self._bias.copy(), BIAS_LR_MULTIPLIER * multiplier
            self._bias[:rows] += self._bias_factor * array_of(bias)
        if log_gain is not None:
            self._factor = self._factor.copy()
            self._factor[:rows] *= np.exp(array_of(log_gain))
        if row_norm := self._config.row_norm:
            values, unit = array_of(weight), (multiplier / row_norm) ** 2
            relative = unit * np.einsum("ij,ij->i", values, values) + ROW_NORM_EPS
            self._factor = self._factor.copy()
            self._factor[:rows] /= np.sqrt(relative)
            self._shrinkage = unit / relative  # of the factor's log, for each unit of a weight

    def on(self, products: Array) -> GLU:
        size, gates, _, _, _, swish, shunts = self._config
        return GLU(size, gates, shunts, swish, self._factor, self._bias, products)

    def gradients(self, weight: Tensor, weight_grad: Tensor, bias_sum: Array) -> list[Any]:
        """Those to the three parameters, given the weight's with the factor held still."""
        grads: list[Any] = [weight_grad, None, None]
        if self._bias_factor is not None:
            grads[1] = from_numpy(self._bias_factor * bias_sum[: len(weight)])
        if self._has_gain or self._config.row_norm:
            radial = np.einsum("ij,ij->i", array_of(weight_grad), array_of(weight))
            grads[2] = from_numpy(radial) if self._has_gain else None
        if self._config.row_norm:
            weight_grad.numpy()[...] -= (radial * self._shrinkage)[:, None] * array_of(weight)
        return grads
