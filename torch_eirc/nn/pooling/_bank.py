"""A bank of small reservoirs that turns each sequence into one vector of features."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._inputs._ragged import Ragged
from ..._runtime._openmp import single_threaded
from ...functional._network import to_precise
from ..execution._chunks import Runner, runner_of
from ..layer._layer import EIReservoirLayer
from ..state._buffers import working_dtype
from ..state._versioned import Versioned, check_entry, check_shapes
from ._summary import summarize, summary_rows

_FARTHEST = 1e6  # deviations; every neuron saturates long before, and float32 cannot overflow
_STEPS_PER_SEQUENCE = 100  # that take as long as handling its features
_WORTH_THREADS = 80_000  # steps


def threads_for(sequences: Ragged) -> AbstractContextManager[None]:
    """Hold the caller's torch operations to one thread for a small job on the CPU.

    Its hundreds of short operations gain nothing from a second, and each would wait for that
    thread whenever something else has its core.
    """
    effort = int(sequences.lengths.sum()) + _STEPS_PER_SEQUENCE * len(sequences)
    small = effort <= _WORTH_THREADS and sequences.rows.is_cpu
    return single_threaded() if small else nullcontext()


class View(NamedTuple):
    """How one reservoir is shown a sequence."""

    differences: int  # times that the sequence is differenced
    backward: bool
    parts: int  # that its summary cuts the sequence into


class ReservoirBank(Versioned):
    """Equally large reservoirs, each with a view. The features are some of their summaries.

    Attributes:
        centre, spread: What standardises each channel. They stay in float64 on the CPU.
        level: Each neuron's level, (M, N).
        kept: The sorted positions of the features among all summaries, flattened one by one.
    """

    level: Tensor
    kept: Tensor

    def __init__(self, layers: Sequence[EIReservoirLayer], views: Sequence[View]) -> None:
        super().__init__()
        self.layers, self.views = nn.ModuleList(layers), tuple(views)
        self.channels, size = layers[0].input_size, layers[0].hidden_size
        self.centre = torch.zeros(self.channels, dtype=torch.float64, device="cpu")
        self.spread = torch.ones_like(self.centre)
        self._sizes = [size * len(summary_rows(view.parts)) for view in views]
        self.register_buffer("level", layers[0].leak.new_zeros(len(layers), size))
        self.register_buffer("kept", torch.arange(sum(self._sizes), device=self.level.device))

    def forward(self, sequences: Ragged) -> Iterator[tuple[slice, Tensor]]:
        """The features (P, B) of sequences few enough to pad, one reservoir's rows at a time."""
        lengths = sequences.lengths.to(self.level.device)
        starts = [0, *itertools.accumulate(self._sizes)]
        edges = torch.searchsorted(self.kept, self.kept.new_tensor(starts)).tolist()
        for member, (runner, inputs) in enumerate(self.driven(sequences)):
            rows = slice(edges[member], edges[member + 1])
            if rows.start < rows.stop:
                level, parts = self.level[member].to(inputs.dtype), self.views[member].parts
                summary = summarize(runner, inputs, lengths, level, parts).flatten(0, 1)
                yield rows, summary.index_select(0, self.kept[rows] - starts[member])

    def driven(self, sequences: Ragged) -> Iterator[tuple[Runner, Tensor]]:
        """Each reservoir with its inputs (B, T, F)."""
        scaled = {}
        for backward in {view.backward for view in self.views}:
            values = to_precise(sequences.padded(backward))
            values = (values - self.centre.to(values.device)) / self.spread.to(values.device)
            scaled[backward] = values.clamp_(-_FARTHEST, _FARTHEST)
        for layer, view in zip(self.layers, self.views, strict=True):
            assert isinstance(layer, EIReservoirLayer)
            values = scaled[view.backward]
            for _ in range(view.differences):
                values = values.diff(dim=1, prepend=values[:, :1])
            inputs = values.to(working_dtype(self.level.dtype)).to(self.level.device)
            yield runner_of(layer), inputs

    def _extra_entries(self) -> dict[str, Tensor]:
        views = torch.tensor(self.views, dtype=torch.int64, device="cpu")
        return {"centre": self.centre, "spread": self.spread, "views": views}

    def _check(self, entries: dict[str, Tensor]) -> None:
        kept, own = entries["kept"], self._extra_entries()
        shapes = {name: tensor.shape for name, tensor in own.items()}
        check_shapes(entries, shapes | {"level": self.level.shape, "kept": (kept.numel(),)})
        check_entry("views", entries["views"].cpu() == own["views"], "those of this model")
        check_entry("centre", entries["centre"].isfinite(), "finite values")
        check_entry("spread", entries["spread"] > 0, "values above 0")
        check_entry("kept", (kept >= 0) & (kept < sum(self._sizes)), "positions of features")
        check_entry("kept", kept.diff() > 0, "rising positions")

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        self.centre, self.spread = (entries[n].cpu().double().clone() for n in ("centre", "spread"))
