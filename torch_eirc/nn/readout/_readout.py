"""The linear readout, solved in closed form."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from ... import _checks as check
from ..._inputs._arrays import as_tensor
from ..._inputs._batch import as_batch, as_mask, matching_batch, matching_mask
from ..._runtime._torch import has_values, own_buffers
from ...functional._network import precise_device, to_precise
from ...functional.ridge._normal_equations import Solution, read_out, solve
from ...functional.ridge._statistics import Statistics, added
from ..execution._distributed import is_distributed
from ..state._versioned import Versioned, check_entry, check_shapes, plain, replace_buffer
from ._assumptions import ASSUMPTION_ENTRIES, Assumptions
from ._distributed_sums import Loaded, over_ranks

if TYPE_CHECKING:
    from ...kernels.cpu.streaming._rls import RecursiveLeastSquares

_SUMS = [f"statistics_{name}" for name in Statistics._fields]


def checked_ridge(ridge: Any) -> float | str:
    if isinstance(ridge, str) and ridge != "auto":
        raise ValueError(f"ridge: expected a number of at least 0 or 'auto', got {ridge!r}")
    return ridge if isinstance(ridge, str) else check.number_in("ridge", ridge, "[0, inf)")


def check_gram_fits(features: int, device: torch.device) -> None:
    check.check_memory(
        f"a ridge fit on {features:,} features, with a Gram matrix of "
        f"{8 * features**2 / 1e9:,.1f} GB and its working copies,",
        4 * 8 * features**2,
        precise_device(device),
        "use fewer neurons, or read out a subset of them",
    )


class RidgeReadout(Versioned):
    r"""A linear map fitted by ridge regression on streamed data.

    It minimises :math:`\sum \|W x + b - y\|^2 + \text{ridge} \|W\|^2`, with the bias unpenalised.
    Only centred float64 sums are kept, whatever the module's dtype, so memory does not grow with
    the data.

    Args:
        in_features: Features N.
        out_features: Outputs O.
        ridge: The penalty, or "auto" to choose it by generalised cross-validation or from the
            held-out data given to `solve`. That tries 65 values over 16 decades from one
            eigendecomposition, and keeps the best for all outputs together.
        bias: Whether to fit an intercept.

    Attributes:
        weight: The solution (O, N), with `bias` (O,). A singular problem gets that of least norm.
        fitted_ridge: The penalty that it was solved with.

    Shapes:
        features (..., N) or packed give outputs (..., O) or packed.

    Example:
        >>> features = torch.randn(100, 3)
        >>> readout = RidgeReadout(3, 1).fit(features, 2 * features[:, :1] + 5)
        >>> round(readout.weight[0, 0].item(), 3), round(readout.bias.item(), 3)
        (2.0, 5.0)
    """

    weight: Tensor
    bias: Tensor | None

    _FORMAT_VERSION = 2
    _OPTIONAL: ClassVar = dict.fromkeys(_SUMS, torch.float64) | ASSUMPTION_ENTRIES
    # Defaults on the class, which readouts pickled by an earlier release fall back on.
    _assumptions = Assumptions()
    _loaded: Loaded | None = None
    _rls: "RecursiveLeastSquares | None" = None  # holds the samples instead, while a stream learns

    def __init__(
        self,
        in_features: int,
        out_features: int,
        ridge: float | str = 1e-7,
        bias: bool = True,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features = check.whole_number("in_features", in_features)
        self.out_features = check.whole_number("out_features", out_features)
        self.ridge = checked_ridge(ridge)
        device = check.device_of(device)
        check_gram_fits(self.in_features, device)
        with torch.inference_mode(False):
            weight = torch.zeros(
                out_features, in_features, device=device, dtype=check.float_dtype(dtype)
            )
            self.register_buffer("weight", weight)
            self.register_buffer("bias", weight.new_zeros(out_features) if bias else None)
        self.fitted_ridge: float | None = None
        self._statistics = None

    @property
    def _statistics(self) -> Statistics | None:
        if self._rls is None or (statistics := self._rls.statistics()) is None:
            return self.__dict__["_statistics"]
        return statistics.moved(precise_device(self.weight.device))

    @_statistics.setter
    def _statistics(self, statistics: Statistics | None) -> None:
        self.__dict__.update(_statistics=statistics, _rls=None)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_statistics": self._statistics, "_rls": None}

    @property
    def fitted(self) -> bool:
        """Whether there is a solution to apply."""
        return self.fitted_ridge is not None

    @property
    def sample_count(self) -> float:
        """Samples accumulated in this process, less any forgetting."""
        if self._rls is not None:
            return self._rls.count
        return 0 if self._statistics is None else float(self._statistics.weight)

    def forward(self, features: Tensor | PackedSequence) -> Any:
        """Apply the solution. It raises until there is one."""
        require_fit(self)
        if isinstance(features, PackedSequence):
            return PackedSequence(self.forward(features.data), *features[1:])
        return read_out(self._features(features), self.weight, self.bias)

    def update(
        self, features: Any, targets: Any, mask: Any = None, forgetting: float = 1.0
    ) -> None:
        """Add samples. The weights stay as they are until `solve`.

        Args:
            features: (..., N) or packed.
            targets: (..., O) or packed alike. With one output the last axis may be left out.
            mask: Bool (...), true for the samples to use. The others may hold anything.
            forgetting: Each step along the axis before the features multiplies the weight of all
                earlier samples by this.
        """
        statistics = self._updated(self._statistics, features, targets, mask, forgetting)
        shape = self._features(features).shape if forgetting < 1 else ()
        store_fit(self, statistics, decayed=forgetting ** (shape[-2] if len(shape) > 1 else 1))

    def solve(self, validation: tuple[Any, ...] | None = None, synchronize: bool = False) -> Self:
        """Set the weights from all samples so far, which are kept for further updates.

        Args:
            validation: Held-out `(features, targets)`, by which `ridge="auto"` then chooses.
            synchronize: Solve on the samples of all ranks; every rank must call this.
        """
        held = None if validation is None else self._updated(None, *validation)
        if held is not None and self.ridge != "auto":
            raise ValueError("validation data chooses the ridge, so it needs ridge='auto'")
        statistics = self._statistics
        if synchronize and is_distributed():
            statistics, held = self._merge_ranks(), over_ranks(held)
        store_fit(self, self._statistics, solution_for(self, statistics, held))
        return self

    def fit(self, features: Any, targets: Any, mask: Any = None) -> Self:
        """Forget earlier samples and solve on these. On an error, nothing changes."""
        statistics = self._updated(None, features, targets, mask)
        refit(self, statistics, solution_for(self, statistics), self._assumptions.names_only())
        return self

    def reset(self) -> None:
        """Forget the samples and the solution."""
        self._statistics, self._loaded, self.fitted_ridge = None, None, None
        self._assumptions = self._assumptions.names_only()
        for name, buffer in list(self.named_buffers()):
            replace_buffer(self, name, torch.zeros_like(buffer))

    def reset_parameters(self) -> None:
        self.reset()

    def synchronize(self) -> None:
        """Move all ranks' samples to rank 0, exactly. Repeating it counts nothing twice."""
        if is_distributed():
            self._merge_ranks()

    def to_linear(self) -> nn.Linear:
        """A trainable `nn.Linear` that starts from a copy of the solution."""
        require_fit(self)
        linear = nn.Linear(
            self.in_features, self.out_features, self.bias is not None, device="meta"
        )
        with torch.inference_mode(False):
            for name, buffer in self.named_buffers():
                setattr(linear, name, nn.Parameter(buffer.clone()))
        return linear

    def _features(self, features: Any) -> Tensor:
        features = as_tensor("features", features, self.weight.device)
        if features.dim() == 0 or features.shape[-1] != self.in_features:
            raise ValueError(
                f"features: expected {self.in_features} in the last dimension, got shape "
                f"{tuple(features.shape)}; build the readout with in_features to match"
            )
        return features

    def _updated(
        self,
        statistics: Statistics | None,
        features: Any,
        targets: Any,
        mask: Any = None,
        forgetting: float = 1.0,
    ) -> Statistics | None:
        """`statistics` with these samples added, after checking all of them."""
        forgetting = check.number_in("forgetting", forgetting, "(0, 1]")
        if isinstance(features, PackedSequence):
            if forgetting < 1:
                raise ValueError("forgetting needs one time axis; pass padded features and a mask")
            batch = as_batch("features", features, self.in_features, self.weight.device)
            targets = matching_batch("targets", targets, self.out_features, batch).data
            features, mask = batch.data, batch.usable(0, matching_mask(mask, batch))
        features, device = self._features(features).detach(), self.weight.device
        targets, samples = as_tensor("targets", targets, device).detach(), features.shape[:-1]
        if self.out_features == 1 and targets.shape == samples:
            targets = targets.unsqueeze(-1)
        if targets.shape != (*samples, self.out_features):
            raise ValueError(
                f"targets: expected shape {(*samples, self.out_features)}, one row of "
                f"out_features per sample, got {tuple(targets.shape)}"
            )
        if not features.numel():
            raise ValueError("features: expected at least one sample, got an empty tensor")
        if mask is not None:
            mask = as_mask(as_tensor("mask", mask, device))
            if mask.shape not in (samples, (*samples, 1)):
                raise ValueError(f"mask: expected shape {tuple(samples)}, got {tuple(mask.shape)}")
            mask = mask.reshape(samples)
        check.check_finite("features", features, mask)
        check.check_finite("targets", targets, mask)
        return added(statistics, features, targets, mask, forgetting)

    def _merge_ranks(self) -> Statistics | None:
        total, self._loaded = over_ranks(self._statistics, self._loaded), None
        self._statistics = total if torch.distributed.get_rank() == 0 else None
        return total

    def _extra_entries(self) -> dict[str, Tensor]:
        sums = {} if self._statistics is None else self._statistics._asdict()
        entries = {"fitted_ridge": plain(-1.0 if self.fitted_ridge is None else self.fitted_ridge)}
        entries |= {f"statistics_{name}": part.contiguous() for name, part in sums.items()}
        return entries | self._assumptions.entries()

    def _check(self, entries: dict[str, Tensor]) -> None:
        shapes = {name: tuple(buffer.shape) for name, buffer in self.named_buffers()}
        check_shapes(entries, shapes | {"fitted_ridge": ()})
        ridge = entries["fitted_ridge"]
        valid = ridge.isfinite() & ((ridge >= 0) | (ridge.round() == -1))
        check_entry("fitted_ridge", valid, "a ridge, or -1 for no fit")
        if any(name in entries for name in _SUMS):
            n, o = self.in_features, self.out_features
            sizes = [(), (n,), (o,), (n, n), (n, o), (o,), (o,), (o,)]
            check_shapes(entries, dict(zip(_SUMS, sizes, strict=True)))
            check_entry(_SUMS[0], entries[_SUMS[0]] >= 0, "a count of samples")
            for name in _SUMS:
                check_entry(name, ~entries[name].isnan(), "numbers, not NaN")
        Assumptions.from_entries(entries)

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        self._statistics = self._loaded = None
        if _SUMS[0] in entries:
            sums = (to_precise(entries[name]).clone() for name in _SUMS)
            self._statistics = Statistics(*sums)
            self._loaded = Loaded(self._statistics)
        ridge = float(entries["fitted_ridge"])
        self.fitted_ridge = None if ridge < 0 else ridge
        self._assumptions = Assumptions.from_entries(entries)

    def _settle(self) -> None:
        """The sums follow the weights to their device, but never to their dtype."""
        super()._settle()
        statistics, device = self._statistics, precise_device(self.weight.device)
        if statistics is None or statistics.gram.device == device:
            return
        if statistics.gram.is_meta:  # `to_empty`: there is nothing to bring along
            self._statistics = self._loaded = None
            return
        with torch.inference_mode(False):
            self._statistics = statistics.moved(device)
        if self._loaded is not None:  # only ever needed on the CPU, if it differs at all
            same = self._loaded.statistics is statistics
            moved = self._statistics if same else self._loaded.statistics.moved(torch.device("cpu"))
            self._loaded = self._loaded._replace(statistics=moved)

    def extra_repr(self) -> str:
        text = f"{self.in_features}, {self.out_features}, ridge={self.ridge!r}"
        return text if self.bias is not None else f"{text}, bias=False"


def require_fit(readout: RidgeReadout) -> None:
    if not readout.fitted:
        raise RuntimeError("the readout is not fitted; call fit, or update and then solve")


def readout_features(readout: RidgeReadout, rates: Tensor, inputs: Tensor) -> Tensor:
    """The rates, and the inputs too if the readout has room for them."""
    if readout.in_features == rates.shape[-1]:
        return rates
    return torch.cat([rates, inputs.to(rates.dtype)], -1)


def statistics_of(readout: RidgeReadout) -> Statistics | None:
    return readout._statistics


def stored_solution(readout: RidgeReadout) -> Solution:
    bias = readout.weight.new_zeros(readout.out_features) if readout.bias is None else readout.bias
    return Solution(readout.weight, bias, plain(readout.fitted_ridge))


def assumptions_of(readout: RidgeReadout) -> Assumptions:
    return readout._assumptions


def assume(readout: RidgeReadout, assumptions: Assumptions) -> None:
    vars(readout)["_assumptions"] = assumptions  # a stream cannot wait for `Module.__setattr__`


def solution_for(
    readout: RidgeReadout, statistics: Statistics | None, held: Statistics | None = None
) -> Solution:
    """Solve with the readout's settings, and leave it unchanged."""
    if statistics is None or not check.holds(statistics.weight > 0):
        raise ValueError(
            "there are no samples to solve on; call update first, with a mask and washout "
            "that leave some"
        )
    statistics = statistics.moved(precise_device(readout.weight.device))
    ridge = checked_ridge(readout.ridge)
    return solve(statistics, ridge, readout.weight.dtype, readout.bias is not None, held)


def store_fit(
    readout: RidgeReadout,
    statistics: Statistics | None,
    solution: Solution | None = None,
    decayed: float = 1.0,
) -> None:
    """Store sums that extend `decayed` times the earlier ones, and any `solution` for them."""
    readout._statistics = statistics
    _decay_loaded(readout, decayed)
    if solution is not None:
        replace_buffer(readout, "weight", solution.weight.to(readout.weight))
        if readout.bias is not None:
            replace_buffer(readout, "bias", solution.bias.to(readout.weight))
        readout.fitted_ridge = float(solution.ridge) if has_values(solution.ridge) else 0.0


def rls_of(readout: RidgeReadout) -> "RecursiveLeastSquares":
    """The readout's samples, in the form that learns a step at a time. All streams share it."""
    ridge = readout.fitted_ridge if readout.ridge == "auto" else readout.ridge
    if readout._rls is not None and readout._rls.ridge == ridge:
        return readout._rls
    from ...kernels.cpu.streaming._rls import RecursiveLeastSquares

    statistics = readout._statistics
    if ridge is None:
        raise ValueError(
            "ridge: a stream cannot choose one; fit on some data first, or set a number for 'auto'"
        )
    if statistics is None and readout.fitted:
        raise ValueError(
            "the readout has a solution without the sums behind it, so learning would start from "
            "nothing; call fit first, or readout.reset() if that is what you want"
        )
    sizes = readout.in_features, readout.out_features
    rls = RecursiveLeastSquares(
        statistics, *sizes, float(checked_ridge(ridge)), readout.bias is not None
    )
    readout._statistics = None
    readout._rls = rls
    return rls


def store_step(readout: RidgeReadout, rls: "RecursiveLeastSquares", decayed: float) -> None:
    """Take the solution of its `rls`, which has learned a step."""
    buffers = own_buffers(readout)
    like = buffers["weight"]
    arrays = rls.solution(np.float64 if like.dtype == torch.float64 else np.float32)
    # Not `replace_buffer`, which would take a quarter of the step.
    with torch.inference_mode(False):
        for name, array in zip(("weight", "bias"), arrays, strict=True):
            if buffers[name] is not None:
                buffers[name] = torch.from_numpy(array).to(like)
    if readout.fitted_ridge != rls.ridge:
        readout.fitted_ridge = rls.ridge
    _decay_loaded(readout, decayed)


def _decay_loaded(readout: RidgeReadout, decayed: float) -> None:
    if readout._loaded is not None:
        readout._loaded = readout._loaded._replace(share=readout._loaded.share * decayed)


def refit(
    readout: RidgeReadout,
    statistics: Statistics | None,
    solution: Solution,
    assumptions: Assumptions,
) -> None:
    """Store a fit that starts again."""
    readout._loaded, readout._assumptions = None, assumptions
    store_fit(readout, statistics, solution)
