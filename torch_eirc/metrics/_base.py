"""A metric whose sums stay float64 when the model around it is cast."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from ..functional._network import precise_device


class Float64Metric(Metric):
    """Subclasses update their states out of place: `inference_mode` may have created them."""

    is_differentiable = False
    higher_is_better = True
    full_state_update = False

    def _apply(
        self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = ""
    ) -> nn.Module:
        device = precise_device(fn(torch.zeros(0, device=self.device)).device)
        return super()._apply(lambda state: state.to(device), exclude_state)

    def _all_ranks(self) -> AbstractContextManager[None]:
        """Hold the states of all processes, as `compute` does."""
        return self.sync_context(self.dist_sync_fn, should_sync=self._to_sync)
