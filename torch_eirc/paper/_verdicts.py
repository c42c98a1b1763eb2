"""Judging a claim from one measurement for each seed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..metrics._rows import Row, mean_and_error


@dataclass(frozen=True)
class Claim:
    """A statement of the paper, read as: the mean of `samples` lies in [`low`, `high`]."""

    statement: str
    measure: str
    samples: np.ndarray
    low: float = -math.inf
    high: float = math.inf

    def judge(self) -> Row:
        """Return a row with the verdict, which needs the whole 95% interval on one side."""
        from scipy.special import stdtrit

        mean, error = mean_and_error(self.samples)
        reach = stdtrit(len(self.samples) - 1, 0.975) * error
        verdict = "unclear"
        if self.low < mean - reach and mean + reach < self.high:
            verdict = "holds"
        elif mean + reach <= self.low or self.high <= mean - reach:
            verdict = "fails"
        return {
            "claim": self.statement,
            "measure": self.measure,
            "expected": self._expected(),
            "mean": mean,
            "standard_error": error,
            "seeds": len(self.samples),
            "verdict": verdict,
        }

    def _expected(self) -> str:
        if self.low == -math.inf:
            return f"< {self.high:g}"
        return f"> {self.low:g}" if self.high == math.inf else f"{self.low:g} to {self.high:g}"


def gain(scores: np.ndarray, baseline: np.ndarray, task: str) -> np.ndarray:
    """Return by how many percent the mean score beats the baseline's, as one value a seed.

    For an error this is the decrease. The values are the ratio of means, linearised: their mean is
    that ratio and their spread gives its standard error, with seeds paired.
    """
    if baseline.mean() == 0:
        return np.full(len(scores), math.nan)
    ratio = scores.mean() / baseline.mean()
    ratios = ratio + (scores - ratio * baseline) / baseline.mean()
    return 100 * direction(task) * (ratios - 1)


def direction(task: str) -> int:
    """Return 1 if a higher score is better on the task, and -1 if a lower one is."""
    return -1 if task == "narma10" else 1


def as_markdown(verdicts: Sequence[Row]) -> str:
    """Return judged claims, each with its `study`, as a Markdown table."""
    lines = [
        "| Study | Claim | Measure | Expected | Measured | Seeds | Verdict |",
        "|---" * 7 + "|",
    ]
    for row in verdicts:
        error = row["standard_error"]
        decimals = min(5, max(0, 1 - math.floor(math.log10(error)))) if error > 0 else 2
        measured = f"{row['mean']:z.{decimals}f} ± {error:.{decimals}f}"
        verdict = "**fails**" if row["verdict"] == "fails" else row["verdict"]
        texts = (row[name] for name in ("study", "claim", "measure", "expected"))
        lines.append(f"| {' | '.join(texts)} | {measured} | {row['seeds']} | {verdict} |")
    return "\n".join(lines) + "\n"
