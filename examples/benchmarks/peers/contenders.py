"""Each library's quickest way to run, fit and forecast, for `speed.py`.

A contender is built from our layer, so that size, wiring and dtype agree (rclib cannot take
weights, and draws its own at the same density). Its methods take NumPy data, do any conversion,
and return the function to be timed. A method is missing where the library has no such path.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torch_eirc import EIReservoirLayer, ReservoirComputer, RidgeReadout

Timed = Callable[[], Any]
RIDGE = 1e-7


def peer_weights(layer: EIReservoirLayer) -> tuple[Any, np.ndarray]:
    """Our weights times the sigmoid's slope, which gives a tanh network the same gain."""
    weights = scipy.sparse.csr_array(2.5 * layer.weight_matrix().cpu().numpy())
    return weights, layer.input_weight.cpu().numpy()


def each(step: Callable[..., Any], *sequences: Any) -> Timed:
    """Call `step` on one row of the `sequences` after another."""
    rows = list(zip(*sequences, strict=True))

    def loop() -> None:
        for row in rows:
            step(*row)

    return loop


class Ours:
    def __init__(self, layer: EIReservoirLayer) -> None:
        self.layer, like = layer, layer.input_weight
        readout = RidgeReadout(layer.hidden_size, 1, RIDGE, device=like.device, dtype=like.dtype)
        self.model = ReservoirComputer(layer, readout)
        self.tensor = partial(torch.as_tensor, device=like.device)

    def run(self, inputs: np.ndarray) -> Timed:
        return partial(self.layer, self.tensor(inputs))

    def step(self, inputs: np.ndarray) -> Timed:
        return each(self.layer.stream().step, inputs)

    def learn(self, series: np.ndarray, forgetting: float) -> Timed:
        self.model.readout.reset()
        return each(self.model.stream(forgetting=forgetting).step, series[:-1], series[1:])

    def fit(self, series: np.ndarray) -> Timed:
        return partial(self.model.fit, self.tensor(series[:-1]), self.tensor(series[1:]))

    def forecast(self, history: np.ndarray, horizon: int) -> Timed:
        return partial(self.model.forecast, self.tensor(history), horizon)


class ReservoirPy:
    def __init__(self, layer: EIReservoirLayer) -> None:
        from reservoirpy.nodes import Reservoir, Ridge

        weights, input_weights = peer_weights(layer)
        self.reservoir = Reservoir(W=weights, Win=input_weights, dtype=weights.dtype)
        self.model = self.reservoir >> Ridge(RIDGE)

    def run(self, inputs: np.ndarray) -> Timed:
        return partial(self.reservoir.run, inputs[0] if len(inputs) == 1 else inputs)

    def step(self, inputs: np.ndarray) -> Timed:
        return each(self.reservoir.step, inputs)

    def learn(self, series: np.ndarray, forgetting: float) -> Timed:
        from reservoirpy.nodes import RLS

        readout = RLS(forgetting=forgetting)

        def step(x: np.ndarray, y: np.ndarray) -> None:
            readout.partial_fit(self.reservoir.step(x)[None], y[None])

        return each(step, series[:-1], series[1:])

    def fit(self, series: np.ndarray) -> Timed:
        reservoir, readout = self.model.nodes
        # Node by node, which is quicker than through the model's graph.
        return lambda: readout.fit(reservoir.run(series[:-1]), series[1:])

    def forecast(self, history: np.ndarray, horizon: int) -> Timed:
        reservoir, readout = self.model.nodes

        def loop() -> None:
            value = readout.step(reservoir.run(history)[-1])
            for _ in range(horizon - 1):
                value = readout.step(reservoir.step(value))

        return loop


class ReservoirPyJax:
    def __init__(self, layer: EIReservoirLayer, sparse: bool) -> None:
        import jax

        jax.config.update("jax_enable_x64", True)
        from jax.experimental.sparse import BCSR
        from reservoirpy.jax.nodes import Reservoir, Ridge

        weights, input_weights = peer_weights(layer)
        self.jax, self.readout = jax, Ridge(RIDGE)
        self.node = Reservoir(layer.hidden_size, Win=jax.numpy.asarray(input_weights))
        self.node.W = (
            BCSR.from_scipy_sparse(weights).to_bcoo()
            if sparse
            else jax.numpy.asarray(weights.toarray())
        )
        self.node.initialize(np.zeros((1, 1)))
        self.start = {"out": jax.numpy.zeros(layer.hidden_size, weights.dtype)}
        self.scan = jax.jit(lambda inputs: self.node._run(self.start, inputs)[1])

    def run(self, inputs: np.ndarray) -> Timed:
        jax = self.jax
        run = self.scan if len(inputs) == 1 else jax.jit(jax.vmap(self.scan))
        data = jax.numpy.asarray(inputs[0] if len(inputs) == 1 else inputs)
        return lambda: run(data).block_until_ready()

    def step(self, inputs: np.ndarray) -> Timed:
        # The state is an argument: from a constant one, the compiler would drop the product.
        advance, state = self.jax.jit(self.node._step), [self.start]

        def step(x: Any) -> None:
            state[0] = advance(state[0], x)
            state[0]["out"].block_until_ready()

        return each(step, list(self.jax.numpy.asarray(inputs)))

    def fit(self, series: np.ndarray) -> Timed:
        data = self.jax.numpy.asarray(series)
        return lambda: np.asarray(self.readout.fit(self.scan(data[:-1]), data[1:]).Wout)

    def forecast(self, history: np.ndarray, horizon: int) -> Timed:
        jax, readout = self.jax, self.readout

        def step(state: Any, _: None) -> tuple[Any, Any]:
            value = (state["out"] @ readout.Wout + readout.bias).astype(history.dtype)
            return self.node._step(state, value), value

        @jax.jit
        def loop(data: Any) -> Any:
            return jax.lax.scan(step, self.node._run(self.start, data)[0], length=horizon)[1]

        data = jax.numpy.asarray(history)
        return lambda: loop(data).block_until_ready()


class Resdag:
    def __init__(self, layer: EIReservoirLayer, sparse: bool) -> None:
        from resdag import ESNLayer, ESNTrainer, classic_esn

        like = layer.input_weight
        weights = 2.5 * layer.weight_matrix()
        options = {
            "topology": lambda n: weights,
            "spectral_radius": None,
            "sparse": sparse,
            "device": like.device,
            "dtype": like.dtype,
        }
        self.layer = ESNLayer(layer.hidden_size, 1, **options)
        self.build = lambda: classic_esn(
            layer.hidden_size, 1, 1, readout_alpha=RIDGE, input_to_readout=False, **options
        )
        self.trainer, self.tensor = ESNTrainer, partial(torch.as_tensor, device=like.device)

    def run(self, inputs: np.ndarray) -> Timed:
        data = self.tensor(inputs)

        def run() -> Any:
            self.layer.reset_state()
            return self.layer(data)

        return run

    def step(self, inputs: np.ndarray) -> Timed:
        self.layer.reset_state()
        return each(self.layer, self.tensor(inputs)[:, None, None])

    def fit(self, series: np.ndarray) -> Timed:
        self.model, data = self.build(), self.tensor(series)[None]
        fit = self.trainer(self.model).fit
        return partial(fit, (data[:, :1],), (data[:, 1:-1],), {"output": data[:, 2:]})

    def forecast(self, history: np.ndarray, horizon: int) -> Timed:
        return partial(self.model.forecast, self.tensor(history)[None], horizon=horizon)


class Rclib:
    def __init__(self, layer: EIReservoirLayer) -> None:
        from rclib import readouts

        if layer.input_weight.dtype != torch.float64:
            raise ImportError("rclib has only float64")
        self.size = layer.hidden_size
        self.density = int(layer.link_weight.count_nonzero()) / self.size**2
        self.model = self._build(readouts.Ridge(RIDGE, include_bias=True))

    def _build(self, readout: Any) -> Any:
        from rclib import ESN, reservoirs

        model = ESN()
        model.add_reservoir(
            reservoirs.RandomSparse(self.size, 0.85, self.density, input_scaling=0.05)
        )
        model.set_readout(readout)
        return model

    def run(self, inputs: np.ndarray) -> Timed:
        # It has no batches and cannot return states in bulk; `predict` is its compiled loop.
        self.model.fit(np.eye(8, 1), np.eye(8, 1))
        return lambda: [self.model.predict(sequence) for sequence in inputs]

    def step(self, inputs: np.ndarray) -> Timed:
        return each(self.model.get_reservoir(0).advance, inputs[:, None])

    def learn(self, series: np.ndarray, forgetting: float) -> Timed:
        from rclib import readouts

        model = self._build(readouts.Rls(forgetting, 1e-3, include_bias=True))
        return each(model.partial_fit, series[:-1, None], series[1:, None])

    def fit(self, series: np.ndarray) -> Timed:
        return partial(self.model.fit, series[:-1], series[1:])

    def forecast(self, history: np.ndarray, horizon: int) -> Timed:
        return partial(self.model.predict_generative, history, horizon)


class TorchLoop:
    def __init__(self, layer: EIReservoirLayer, sparse: bool) -> None:
        self.weights, self.input_weights = 2.5 * layer.weight_matrix(), layer.input_weight
        if sparse:
            with warnings.catch_warnings(action="ignore"):
                self.weights = self.weights.to_sparse_csr()

    def run(self, inputs: np.ndarray) -> Timed:
        data = torch.as_tensor(inputs, device=self.weights.device).permute(1, 2, 0)

        def run() -> torch.Tensor:
            rates = self.input_weights @ data.contiguous()
            rate = torch.zeros_like(rates[0])
            for drive in rates:
                rate = drive.addmm_(self.weights, rate).tanh_()
            return rates

        return run

    def step(self, inputs: np.ndarray) -> Timed:
        rate = [self.input_weights.new_zeros(len(self.input_weights))]

        def step(x: torch.Tensor) -> None:
            rate[0] = torch.addmv(self.input_weights @ x, self.weights, rate[0]).tanh_()

        return each(step, torch.as_tensor(inputs, device=self.weights.device))


PEERS: dict[str, Callable[[EIReservoirLayer], Any]] = {
    "ReservoirPy": ReservoirPy,
    "ReservoirPy JAX dense": partial(ReservoirPyJax, sparse=False),
    "ReservoirPy JAX sparse": partial(ReservoirPyJax, sparse=True),
    "resdag dense": partial(Resdag, sparse=False),
    "resdag sparse": partial(Resdag, sparse=True),
    "rclib": Rclib,
    "torch loop dense": partial(TorchLoop, sparse=False),
    "torch loop sparse": partial(TorchLoop, sparse=True),
}
