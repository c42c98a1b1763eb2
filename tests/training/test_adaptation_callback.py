import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning_helpers import QUIET, echo_data, loader, reservoir_module, seeded_hybrid, trainer
from torch import nn
from torch.testing import assert_close

from torch_eirc import AdaptationCallback

pytestmark = pytest.mark.filterwarnings(QUIET)
INPUTS, TARGETS = echo_data(sequences=6)


def weights(module):
    return [layer.link_weight.clone() for layer in module.stack]


@pytest.mark.parametrize(
    ("limits", "batches"),
    [({}, 9), ({"max_steps": 4}, 4), ({"max_epochs": 2}, 6), ({"max_steps": 0}, 0)],
)
def test_every_reservoir_adapts_on_the_chosen_training_batches_only(limits, batches):
    module, expected = seeded_hybrid(learning_rate=0.0), seeded_hybrid().eval()
    data = loader(INPUTS, TARGETS)
    trainer(max_epochs=3, callbacks=AdaptationCallback(**limits)).fit(module, data, data)
    for inputs in (INPUTS.split(2) * 3)[:batches]:
        features = expected.encoder(inputs).detach()
        for layer in expected.stack:
            rates, _ = layer(features)
            layer.adapt(features)
            features = rates
    module.train().training_step((INPUTS, TARGETS))  # the hooks are gone after the run
    assert_close(weights(module), weights(expected))


def test_it_logs_the_balance_and_a_falling_rate_error():
    errors = []
    for steps in (0, 12):
        module = seeded_hybrid(learning_rate=0.0)
        runner = trainer(max_epochs=5, callbacks=AdaptationCallback(max_steps=steps))
        runner.fit(module, loader(INPUTS, TARGETS))
        logged, layer = runner.callback_metrics, module.stack[0]
        rates, _ = layer(module.encoder(INPUTS[-2:]))
        errors.append((rates.mean((0, 1)) - 0.5).abs().mean().item())
        assert logged["stack.0/rate_error"].item() == pytest.approx(errors[-1])
        balance = module.stack[1].weight_matrix().sum(1).mean().item()
        assert logged["stack.1/balance"].item() == pytest.approx(balance)
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize("limits", [{"max_steps": 5}, {"max_epochs": 2}])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, limits):
    whole, resumed, data = seeded_hybrid(), seeded_hybrid(seed=1), loader(INPUTS, TARGETS)
    callbacks = [AdaptationCallback(**limits), ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)]
    trainer(max_epochs=3, callbacks=callbacks, enable_checkpointing=True).fit(whole, data)
    runner = trainer(max_epochs=3, callbacks=AdaptationCallback(**limits))
    with pytest.warns(UserWarning, match="ModelCheckpoint"):
        runner.fit(resumed, data, ckpt_path=tmp_path / "epoch=0.ckpt", weights_only=True)
    assert_close(weights(resumed), weights(whole))
    assert_close(resumed.encoder.weight, whole.encoder.weight)
    assert not torch.equal(whole.encoder.weight, seeded_hybrid().encoder.weight)


def test_a_failed_run_removes_the_hooks():
    module = seeded_hybrid()
    with pytest.raises(RuntimeError):
        trainer(callbacks=AdaptationCallback()).fit(module, loader(INPUTS.float(), TARGETS))
    module.training_step((INPUTS, TARGETS))
    assert_close(weights(module), weights(seeded_hybrid()))


def test_misuse_is_named():
    plain = seeded_hybrid()
    plain.stack = nn.ModuleList()
    for module, message in ((plain, "no EIReservoirLayer"), (reservoir_module(), "tuning='adapt'")):
        with pytest.raises(ValueError, match=message):
            trainer(callbacks=AdaptationCallback()).fit(module, loader(INPUTS, TARGETS))
    with pytest.raises(ValueError, match="max_steps"):
        AdaptationCallback(max_steps=-1)
    with pytest.raises(ValueError, match="version"):
        AdaptationCallback().load_state_dict({"version": 99})
