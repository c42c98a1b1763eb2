"""The rival: a ReservoirPy echo state network of 500 units, tuned by a 50-trial search.

Thirty trials are random and twenty perturb the best so far. Each is fitted on the first 80% of the
training data and judged on the rest by the problem's own metric; the winner is refitted on all.
"""

import warnings

import numpy as np
from reservoirpy import mat_gen
from reservoirpy.nodes import Reservoir, Ridge

from fitting.problems import Problem

UNITS, RANDOM_TRIALS, LOCAL_TRIALS, VALIDATION_STARTS = 500, 30, 20, 8


def _settings(point: np.ndarray, recorded: bool) -> dict[str, float]:
    """Map a point of the unit cube to the search space.

    Recorded series get ranges that suit noise: given the tiny ridges that generated series need,
    the search overfits them badly.
    """
    scaling, ridge = ((-1, 0.5), (-4, 2)) if recorded else ((-2.5, 0.5), (-11, -2))
    return {
        "radius": 0.1 + 1.4 * point[0],
        "leak": min(1.0, 0.05 + 1.2 * point[1]),
        "input_scaling": 10 ** np.interp(point[2], (0, 1), scaling),
        "bias": 10 ** (-2 + 2.3 * point[3]),
        "ridge": 10 ** np.interp(point[4], (0, 1), ridge),
    }


class Rival:
    def __init__(self, problem: Problem, seed: int):
        self.problem, self.recorded = problem, problem.metric == "nmse"
        rng = np.random.default_rng(seed)
        self.mean, self.spread = problem.inputs.mean(0), problem.inputs.std(0)
        inputs = (problem.inputs - self.mean) / self.spread
        # Drawn once and rescaled, so that no trial pays for an eigenvalue problem.
        self.weight = mat_gen.normal(UNITS, UNITS, sr=1.0, connectivity=0.1, seed=seed).tocsr()
        self.input_weight = rng.uniform(-1, 1, (UNITS, inputs.shape[1]))
        self.bias = rng.uniform(-1, 1, UNITS)
        washout, cut = min(500, len(inputs) // 20), int(0.8 * len(inputs))

        best = (-np.inf, None, None, None)
        for trial in range(RANDOM_TRIALS + LOCAL_TRIALS):
            point = rng.random(5)
            if trial >= RANDOM_TRIALS:
                point = np.clip(best[1] + 0.12 * rng.normal(size=5), 0, 1)
            self.reservoir = self._build(_settings(point, self.recorded))
            states = self.reservoir.run(inputs)
            try:
                self._fit(point, states[washout:cut], problem.targets[washout:cut])
            except np.linalg.LinAlgError:
                continue
            starts = cut + np.linspace(0, (len(inputs) - cut) // 2, VALIDATION_STARTS).astype(int)
            score = self._score(states, problem.inputs, problem.targets, cut, starts)
            score = score if problem.higher_is_better else -score
            if score > best[0]:
                best = (score, point, self.reservoir, states)
        _, point, self.reservoir, states = best
        self._fit(point, states[washout:], problem.targets[washout:])
        self.chosen = _settings(point, self.recorded)

    def _build(self, settings: dict[str, float]) -> Reservoir:
        return Reservoir(
            W=self.weight * settings["radius"],
            Win=self.input_weight * settings["input_scaling"],
            bias=self.bias * settings["bias"],
            lr=settings["leak"],
        )

    def _fit(self, point: np.ndarray, states: np.ndarray, targets: np.ndarray) -> None:
        with warnings.catch_warnings(action="ignore"):  # small ridges are ill-conditioned
            self.readout = Ridge(_settings(point, self.recorded)["ridge"]).fit(states, targets)

    def _score(self, states, inputs, targets, first, starts) -> float:
        if not self.problem.closed_loop:
            return self.problem.score(self.readout.run(states[first:]), targets[first:])
        node, state = self.reservoir, states[starts - 1].T.copy()

        def step(_: int) -> np.ndarray:
            # ReservoirPy's update for all starts at once, which its nodes would take one by one.
            nonlocal state
            output = state.T @ self.readout.Wout + self.readout.bias
            drive = node.Win @ ((output - self.mean) / self.spread).T + node.bias[:, None]
            state = (1 - node.lr) * state + node.lr * np.tanh(node.W @ state + drive)
            return output

        return self.problem.valid_time(step, inputs, starts)

    def test(self) -> float:
        p = self.problem
        self.reservoir.reset()
        states = self.reservoir.run((p.test_inputs - self.mean) / self.spread)
        return self._score(states, p.test_inputs, p.test_targets, p.test_from, p.starts)
