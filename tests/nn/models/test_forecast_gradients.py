"""Gradients through a closed loop, against finite differences of the fused one."""

import pytest
import torch
from equations import close, rand, varied_layer

from torch_eirc import (
    DivergenceWarning,
    EIReservoirEnsemble,
    ReservoirComputer,
    RidgeReadout,
    auto_fit,
)

TIME = torch.arange(300.0, dtype=torch.float64)[:, None]
WAVES = torch.cat([torch.sin(TIME / 4), torch.cos(TIME / 7)], 1)


def agrees(forecast, *tensors):
    expected = forecast(*tensors)
    assert not expected.requires_grad
    tracked = [tensor.clone().requires_grad_() for tensor in tensors]
    close(forecast(*tracked), expected, 1e-8)
    with torch.no_grad():
        assert not forecast(*tracked).requires_grad
    assert torch.autograd.gradcheck(forecast, tracked, fast_mode=True)
    grads = torch.autograd.grad(forecast(*tracked).sum(), tracked)
    assert all(grad.abs().max() > 0 for grad in grads)


@pytest.mark.parametrize("options", [{}, {"size": 200, "degree": 3}])
def test_to_the_history_the_state_and_the_future_inputs(options):
    layer = varied_layer(**options)
    readout = RidgeReadout(layer.hidden_size + 2, 1, 1e-3, dtype=torch.float64)
    model = ReservoirComputer(layer, readout).fit(WAVES[:-1], WAVES[1:, 1:])

    def forecast(history, state, future):
        return model.forecast(history, 5, state, [1], future)

    tensors = WAVES[:8].view(2, 4, 2), 0.1 * rand(2, layer.hidden_size), WAVES[4:9, :1]
    agrees(forecast, *tensors)
    agrees(lambda future: forecast(*tensors[:2], future), tensors[2])


def test_in_the_raw_units_of_a_drifting_series():
    series = 50 + TIME + 5 * WAVES[:, :1]
    model = auto_fit(series, hidden_size=30, seed=0)
    assert model.report.differenced
    agrees(lambda history: model.forecast(history, 5), series[150:])


def test_where_a_diverging_forecast_is_held():
    model = auto_fit(WAVES[:, :1], hidden_size=30, seed=0)
    model.readout.bias += 30
    with pytest.warns(DivergenceWarning):
        history = WAVES[100:, :1].clone().requires_grad_()
        output = model.forecast(history, 5)
        close(output, model.forecast(history.detach(), 5))
    assert torch.autograd.grad(output.sum(), history)[0].isfinite().all()


def test_an_ensemble():
    ensemble = EIReservoirEnsemble([varied_layer(seed=seed) for seed in range(2)])
    ensemble.fit(WAVES[:-1], WAVES[1:], ridge=1e-3)
    agrees(
        lambda history, state: ensemble.forecast(history, 4, state), WAVES[:5], 0.1 * rand(2, 37)
    )
