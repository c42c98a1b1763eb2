"""What each neuron did during a sequence, in a few numbers.

Each neuron has a level. Over the whole sequence we take the share of steps that its rate is above
the level, its peak, its trough, and how often per step it rises past the level. The share and the
peak are also taken over each of some equally long parts, which tells when things happened.
"""

import torch
from torch import Tensor

from ...functional._dynamics import firing_rate, target_potential
from ...kernels import _ops as ops
from ..execution._chunks import Runner


def summary_rows(parts: int) -> list[tuple[str, int]]:
    """For each row of `summarize`, its statistic and into how many parts it cuts a sequence."""
    whole = [(statistic, 1) for statistic in ("trough", "rises", "share", "peak")]
    return [("share", parts)] * parts + [("peak", parts)] * parts + whole


def summarize(runner: Runner, inputs: Tensor, lengths: Tensor, level: Tensor, parts: int) -> Tensor:
    """Run one reservoir over `inputs` (B, T, F), and return the statistics (rows, N, B).

    Step t of L belongs to part t * parts // L. A part without steps repeats the one before it.
    """
    numbers = torch.arange(parts + 1, device=lengths.device).unsqueeze(1)
    edges = (numbers * lengths + parts - 1) // parts
    if ops.is_fused(runner.backend, inputs.device):
        from ...kernels.cpu.pooling._loops import fused_pooling

        arrays = inputs, edges[1:], target_potential(runner.network)[0], level
        pooled = torch.from_numpy(fused_pooling(runner.network, *(a.numpy() for a in arrays)))
    else:
        pooled = _in_torch(runner, inputs, lengths, level, parts)

    # In place, since for short sequences a copy would take as long as the run.
    above, peak, _, upcrossings, whole_share, whole_peak = pooled.split([parts, parts, 1, 1, 1, 1])
    whole_share.copy_(above.sum(0) / lengths)
    whole_peak.copy_(peak.amax(0))
    upcrossings /= lengths
    above /= edges.diff(dim=0).clamp(min=1).unsqueeze(1)
    if int(lengths.min()) < parts:
        holder = ((edges[1:] - 1) * parts // lengths).unsqueeze(1).expand_as(above)
        for by_part in (above, peak):
            by_part.copy_(by_part.gather(0, holder))
    return pooled


def _in_torch(runner: Runner, inputs: Tensor, lengths: Tensor, level: Tensor, parts: int) -> Tensor:
    """Steps above the level and peaks by part, troughs, upcrossings and two spare rows."""
    state = target_potential(runner.network).expand(1, len(inputs), -1)
    count, size = state.shape[1:]
    above, peak = state.new_zeros(2, count, parts, size)
    trough, upcrossings = state.new_ones(count, 1, size), state.new_zeros(count, 1, size)
    was_above = firing_rate(runner.network, state).transpose(0, 1) > level
    ends = lengths.view(-1, 1, 1)
    # Past its end a sequence has rates of 0, which are above no level and raise no peak.
    for span, chunk, _ in runner.chunks(inputs.unsqueeze(0), state, lengths):
        rates = chunk.squeeze(0)
        step = span.start + torch.arange(rates.shape[1], device=rates.device).view(1, -1, 1)
        part = (step * parts // ends).clamp(max=parts - 1).expand_as(rates)
        is_above = torch.cat([was_above, rates > level], 1)
        above.scatter_add_(1, part, is_above[:, 1:].to(rates.dtype))
        peak.scatter_reduce_(1, part, rates, "amax")
        trough = trough.minimum(rates.masked_fill(step >= ends, 1).amin(1, True))
        upcrossings += (is_above[:, 1:] & ~is_above[:, :-1]).sum(1, True)
        was_above = is_above[:, -1:]
    spare = state.new_zeros(count, 2, size)
    return torch.cat([above, peak, trough, upcrossings, spare], 1).permute(1, 2, 0).contiguous()
