"""Pooling, the ridge classifier and its LightningModule."""

import numpy as np
import pytest
import torch
from lightning_helpers import QUIET, run_on_loopback, trainer
from sklearn.linear_model import Ridge
from torch.nn.utils.rnn import pack_sequence, pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from torch_eirc import (
    ClassifierModule,
    EIReservoirLayer,
    ReservoirClassifier,
    ReservoirComputer,
    ReservoirModule,
    RidgeReadout,
    pool_rates,
)
from torch_eirc.nn.execution import _chunks
from torch_eirc.nn.models import _classifier

pytestmark = pytest.mark.filterwarnings(QUIET)
poolings = pytest.mark.parametrize("pooling", ["mean", "last"])


def tones(count=23, seed=0):
    """Noisy tones of three pitches and unequal lengths."""
    generator = np.random.default_rng(seed)
    labels = np.arange(count) % 3
    sequences = []
    for label in labels:
        phase = (0.3 + 0.6 * label) * np.arange(generator.integers(8, 25)) + generator.uniform(0, 6)
        clean = np.stack([np.sin(phase), np.cos(phase)], 1)
        sequences.append(torch.tensor(clean + generator.normal(0, 0.5, clean.shape)))
    return sequences, torch.tensor(labels)


def padded(sequences):
    lengths = torch.tensor([len(sequence) for sequence in sequences])
    return pad_sequence(sequences, batch_first=True, padding_value=torch.nan), lengths


def parts(**options):
    layer = EIReservoirLayer(2, 40, input_spread=1.0, seed=0, dtype=torch.float64, **options)
    return layer, RidgeReadout(40, 3, ridge=1e-3, dtype=torch.float64)


def one_by_one(layer, sequences, pooling):
    rates = [layer(sequence)[0] for sequence in sequences]
    return torch.stack([each.mean(0) if pooling == "mean" else each[-1] for each in rates])


@poolings
def test_pooling_leaves_out_padding_and_passes_gradients(pooling):
    sequences, _ = tones(5)
    expected = one_by_one(lambda rates: (rates, None), sequences, pooling)
    rates, lengths = padded(sequences)
    for pooled in (
        pool_rates(rates, pooling, lengths),
        pool_rates(rates.transpose(0, 1), pooling, lengths.tolist(), batch_first=False),
        pool_rates(pack_sequence(sequences, enforce_sorted=False), pooling),
        torch.stack([pool_rates(sequence, pooling) for sequence in sequences]),
    ):
        torch.testing.assert_close(pooled, expected)
    pool_rates(rates.requires_grad_(), pooling, lengths).sum().backward()
    torch.testing.assert_close(rates.grad.sum(1), torch.ones(5, 2).double())
    assert (rates.grad[rates.isnan()] == 0).all()


@poolings
@pytest.mark.parametrize("form", ["list", "arrays", "packed", "padded", "time first", "pieces"])
def test_every_form_gives_scikit_learns_ridge(pooling, form, monkeypatch):
    sequences, labels = tones()
    features = one_by_one(parts()[0], sequences, pooling)
    expected = Ridge(1e-3).fit(features.numpy(), np.eye(3)[labels]).predict(features.numpy())

    inputs, lengths = padded(sequences)
    if form == "pieces":
        monkeypatch.setattr(_classifier, "_SEQUENCES_AT_ONCE", 4)
        monkeypatch.setattr(_chunks, "CHUNK_BYTES", 8 * 4 * 40 * 5)
    inputs, lengths = {
        "list": (sequences, None),
        "arrays": ([sequence.numpy() for sequence in sequences], None),
        "packed": (pack_sequence(sequences, enforce_sorted=False), None),
        "time first": (inputs.transpose(0, 1), lengths),
    }.get(form, (inputs, lengths))
    model = ReservoirClassifier(*parts(batch_first=form != "time first"), pooling)
    model.fit(inputs, labels.tolist(), lengths)
    np.testing.assert_allclose(model(inputs, lengths), expected, atol=1e-8)
    assert model.predict(inputs, lengths).tolist() == expected.argmax(1).tolist()
    assert model.predict(sequences[4]) == expected[4].argmax()


def test_it_tells_unseen_tones_apart_and_never_adapts_while_fitting():
    model = ReservoirClassifier(*parts())
    model.layer.register_adaptation_hook()
    before = model.layer.weight_matrix()
    sequences, labels = tones(90, seed=1)
    assert (model.fit(*tones(150)).predict(sequences) == labels).double().mean() > 0.8
    assert torch.equal(model.layer.weight_matrix(), before)


def test_saving_keeps_the_pooling(tmp_path):
    sequences, labels = tones()
    model = ReservoirClassifier(*parts(), "last").fit(sequences, labels)
    model.save(tmp_path / "model.pt")
    assert torch.equal(ReservoirClassifier.load(tmp_path / "model.pt")(sequences), model(sequences))
    with pytest.raises(ValueError, match="not a saved"):
        ReservoirComputer.load(tmp_path / "model.pt")


def test_bad_input_is_refused_and_changes_nothing():
    sequences, labels = tones(6)
    inputs, lengths = padded(sequences)
    model = ReservoirClassifier(*parts())
    with pytest.raises(RuntimeError, match="not fitted"):
        model.predict(sequences)
    scores = model.fit(sequences, labels)(sequences)
    for arguments, message in [
        ((sequences, labels + 1), "labels.*0 to 2"),
        ((sequences, labels / 2), "labels.*whole"),
        ((sequences, labels[1:]), "labels.*6 sequences"),
        ((sequences, list("abcabc")), "labels"),
        ((inputs, labels), "inputs.*finite"),
        ((inputs, labels, lengths * 0), "lengths.*from 1"),
        ((inputs, labels, lengths + 30), "lengths.*padded length"),
        ((sequences, labels, lengths), "carry their own"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(*arguments)
    assert torch.equal(model(sequences), scores)
    with pytest.raises(ValueError, match="pooling"):
        ReservoirClassifier(*parts(), "max")
    with pytest.raises(ValueError, match="at least 2"):
        ReservoirClassifier(model.layer, RidgeReadout(40, 1))


def padded_loader(sequences, labels):
    inputs, lengths = padded(sequences)
    return DataLoader(TensorDataset(inputs, labels, lengths), 4)


def packed_loader(sequences, labels):
    def collate(samples):
        sequences, labels = zip(*samples, strict=True)
        return pack_sequence(sequences, enforce_sorted=False), torch.stack(labels)

    return DataLoader(list(zip(sequences, labels, strict=True)), 5, collate_fn=collate)


@pytest.mark.parametrize(("loader", "pooling"), [(padded_loader, "last"), (packed_loader, "mean")])
def test_lightning_matches_the_plain_fit_and_its_checkpoint_stands_alone(loader, pooling, tmp_path):
    train, (held, labels) = tones(), tones(17, seed=1)
    plain = ReservoirClassifier(*parts(), pooling)
    plain.layer.design(torch.cat(train[0]).mean(0))
    predicted = plain.fit(*train).predict(held)
    accuracy = (predicted == labels).double().mean().item()
    assert accuracy < 1  # or an average over batches or classes would pass too

    run = trainer(enable_checkpointing=True, default_root_dir=tmp_path)
    run.fit(ClassifierModule(*parts(), pooling=pooling), loader(*train), loader(held, labels))
    assert run.callback_metrics["val_accuracy"].item() == pytest.approx(accuracy)
    path = run.checkpoint_callback.best_model_path
    assert torch.load(path, weights_only=True)["hyper_parameters"]["pooling"] == pooling
    module = ClassifierModule.load_from_checkpoint(path)
    torch.testing.assert_close(module(*padded(held)), plain(held))
    (scores,) = trainer().test(module, loader(held, labels), verbose=False)
    assert scores == {"test_accuracy": pytest.approx(accuracy)}
    assert torch.equal(torch.cat(trainer().predict(module, loader(held, labels))), predicted)
    with pytest.raises((RuntimeError, ValueError)):
        ReservoirModule.load_from_checkpoint(path)


def test_lightning_adapts_on_the_live_steps_only():
    sequences, labels = tones(8)
    module, layer = ClassifierModule(*parts(), "adapt"), parts()[0]
    trainer().fit(module, padded_loader(sequences, labels))
    layer.adapt(sequences[:4])
    layer.adapt(sequences[4:])
    torch.testing.assert_close(module.model.layer.weight_matrix(), layer.weight_matrix())


def test_two_processes_give_the_one_process_classifier(tmp_path):
    run_on_loopback(__file__, cwd=tmp_path)
    weight, accuracy = torch.load(tmp_path / "result.pt")
    model, (held, labels) = ReservoirClassifier(*parts()).fit(*tones()), tones(17, seed=1)
    torch.testing.assert_close(weight, model.readout.weight)
    assert accuracy.item() == pytest.approx((model.predict(held) == labels).double().mean().item())


if __name__ == "__main__":
    module, run = ClassifierModule(*parts(), "none"), trainer(devices=2, strategy="ddp")
    run.fit(module, padded_loader(*tones()), padded_loader(*tones(17, seed=1)))
    result = module.model.readout.weight, run.callback_metrics["val_accuracy"]
    if run.is_global_zero:
        torch.save(result, "result.pt")
