"""Whether the saved state of one reservoir, or of a stack of them, is whole."""

import zlib

import numpy as np
import torch
from torch import Tensor

from ..._checks import holds, warn
from ..._runtime._torch import has_values
from ._versioned import check_entry, check_shapes, plain

LINK_BUFFERS = ("link_target", "link_source", "link_weight", "link_inhibitory")
NEURON_BUFFERS = ("input_weight", "leak", "threshold", "target_rate")
SETTINGS = ("steepness", "adaptation_rate", "dale")
CHECKSUM = "wiring_checksum"
_WIRING = ("link_target", "link_source", "link_inhibitory", "excitatory")


def wiring_checksum(buffers: dict[str, Tensor]) -> Tensor:
    """Four bytes, as floats, so that recipes which average only the floats blend these too."""
    total = 0
    for name in filter(lambda name: has_values(buffers[name]), _WIRING):
        total = zlib.crc32(buffers[name].cpu().numpy().astype("<i4", order="C").data, total)
    return plain(np.array(list(total.to_bytes(4)), np.float32))


def check_reservoirs(entries: dict[str, Tensor], like: Tensor) -> None:
    """Refuse `entries` unless they make reservoirs whose input weights are `like` ([M,] N, F)."""
    members, size = tuple(like.shape[:-2]), like.shape[-2]
    links = entries["link_weight"].shape[-1:] or (1,)
    shapes = dict.fromkeys((*NEURON_BUFFERS, "excitatory"), (*members, size))
    shapes |= dict.fromkeys(LINK_BUFFERS, (*members, *links)) | dict.fromkeys(SETTINGS, members)
    check_shapes(entries, shapes | {"input_weight": tuple(like.shape)})

    for name in ("leak", "target_rate"):  # half precision can round either to an end
        check_entry(name, (entries[name] >= 0) & (entries[name] <= 1), "values from 0 to 1")
    steepness, rate = entries["steepness"], entries["adaptation_rate"]
    check_entry("steepness", steepness.isfinite() & (steepness > 0), "a number above 0")
    check_entry("adaptation_rate", rate.isfinite() & (rate >= 0), "a number of at least 0")

    target, source = entries["link_target"], entries["link_source"]
    inside = (target.minimum(source) >= 0) & (target.maximum(source) < size)
    if not holds(inside) or not holds(target.diff() >= 0):
        raise ValueError("its links are damaged: out of order, or to missing neurons")
    if not has_values(target):
        return
    if CHECKSUM not in entries:
        _warn_of_repeats(target.long() * size + source, entries["link_weight"])
    elif entries[CHECKSUM].round().tolist() != wiring_checksum(entries).tolist():
        raise ValueError(
            "its links are damaged: they are not the ones that were saved. Average only the "
            "floating-point entries, of reservoirs with one seed. If you edited the links on "
            f"purpose, delete the entry {CHECKSUM}"
        )


def _warn_of_repeats(position: Tensor, weight: Tensor) -> None:
    """Without a checksum, damage still shows: no wiring links the same two neurons twice."""
    ordered = torch.where(weight != 0, position, -1).sort().values
    if repeats := int(((ordered.diff() == 0) & (ordered[..., 1:] >= 0)).sum()):
        warn(
            f"the saved reservoir repeats {repeats} links, so its wiring is probably damaged, as "
            "by averaging its integer entries; load a state from before the averaging"
        )
