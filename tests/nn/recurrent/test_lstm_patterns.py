"""What programs written for nn.LSTM do with it, and what they expect it to learn."""

import pytest
import torch
from equations import close, rand
from lstm_equations import small
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss, one_hot
from torch.nn.utils import parametrizations, prune

from torch_eirc import EIReservoirLSTM


def train(modules, loss, steps, optimizer=torch.optim.Adam, rate=1e-2, clip=1.0):
    parameters = list(nn.ModuleList(modules).parameters())
    optimizer = optimizer(parameters, rate)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        nn.utils.clip_grad_norm_(parameters, clip)
        optimizer.step()


def error_rate(logits, labels):
    return (logits.argmax(-1) != labels).double().mean()


def test_a_target_network_follows_by_its_parameters_or_its_state_dict():
    online, inputs = small(3, 9, 2, seed=None), rand(4, 6, 3)
    by_parameters, by_state = small(3, 9, 2, seed=None), small(3, 9, 2, seed=None)
    for _ in range(60):
        for ours, theirs in zip(by_parameters.parameters(), online.parameters(), strict=True):
            ours.data.lerp_(theirs.data, 0.4)
        goal = online.state_dict()
        by_state.load_state_dict(
            {k: 0.6 * v + 0.4 * goal[k] for k, v in by_state.state_dict().items()}
        )
    for target in (by_parameters, by_state):
        close(target(inputs)[0], online(inputs)[0])


def test_an_agent_steps_with_a_preallocated_state_that_episode_starts_reset():
    """As in sb3-contrib's RecurrentPPO."""
    lstm, inputs = small(3, 9, 2, batch_first=False), rand(8, 4, 3)
    buffer = torch.zeros(2, 9, lstm.num_layers, 4, lstm.hidden_size, dtype=torch.float64)
    starts, outputs = torch.zeros(8, 4).double(), []
    starts[5, 1] = 1
    for t, x in enumerate(inputs):
        keep = (1 - starts[t]).view(1, 4, 1)
        output, state = lstm(x.unsqueeze(0), (keep * buffer[0, t], keep * buffer[1, t]))
        buffer[0, t + 1], buffer[1, t + 1] = (torch.tensor(s.detach().numpy()) for s in state)
        outputs.append(output)
    close(torch.cat(outputs)[:, 0], lstm(inputs[:, 0])[0])
    close(torch.cat(outputs)[5:, 1], lstm(inputs[5:, 1])[0])


def test_a_static_context_expanded_into_the_state_gets_its_gradient():
    """As in darts' TFT, which hands the encoder's state on to a decoder, all by keyword."""
    options = {"input_size": 3, "hidden_size": 9, "num_layers": 2, "batch_first": True}
    encoder, decoder = (EIReservoirLSTM(**options, dropout=0.0).double() for _ in range(2))
    past, future = rand(4, 6, 3), rand(4, 2, 3)

    def run(h, c):
        _, state = encoder(input=past, hx=(h.expand(2, -1, -1), c.expand(2, -1, -1)))
        return decoder(input=future, hx=state)[0]

    contexts = [rand(4, 9).requires_grad_() for _ in range(2)]
    assert torch.autograd.gradcheck(run, contexts, fast_mode=True)
    assert all(
        grad.abs().sum() > 1e-3 for grad in torch.autograd.grad(run(*contexts).sum(), contexts)
    )


def test_a_forecaster_feeds_its_own_outputs_back():
    """As in neuralforecast's recurrent LSTM, whose last layer projects to the one channel."""
    options = {"num_layers": 2, "bias": True, "dropout": 0.0, "batch_first": True, "proj_size": 1}
    lstm, history = EIReservoirLSTM(input_size=1, hidden_size=9, **options).double(), rand(4, 6, 1)
    output, state = lstm(history, None)
    for _ in range(3):
        history = torch.cat([history, output[:, -1:]], 1)
        output, state = lstm(output[:, -1:], state)
    close(output, lstm(history)[0][:, -1:])


def test_a_subclass_and_torchs_tools_can_replace_weights():
    class Dropped(EIReservoirLSTM):
        def forward(self, input, hx=None):
            self.weight_hh_l0 = 0 * self.raw
            return super().forward(input, hx)

    inputs, plain = rand(4, 6, 3), EIReservoirLSTM(3, 9, seed=0).double()
    normed = parametrizations.weight_norm(EIReservoirLSTM(3, 9, seed=0).double(), "weight_hh_l0")
    close(normed(inputs)[0], plain(inputs)[0])
    dropped, pruned = (kind(3, 9, seed=0).double() for kind in (Dropped, EIReservoirLSTM))
    dropped.raw = dropped.weight_hh_l0
    del dropped.weight_hh_l0
    prune.l1_unstructured(pruned, "weight_hh_l0", 1.0)
    plain.weight_hh_l0.data.zero_()
    for lstm in (dropped, pruned):
        close(lstm(inputs)[0], plain(inputs)[0])


def as_built(lstm):
    pass


def orthogonal(lstm):
    for name, parameter in lstm.named_parameters():
        (nn.init.zeros_ if "bias" in name else nn.init.orthogonal_)(parameter)
    count = len(lstm.bias_ih_l0)
    lstm.bias_ih_l0.data[count // 4 : count // 2] = 1  # where nn.LSTM has its forget gate


def uniform(lstm):
    for parameter in lstm.parameters():
        nn.init.uniform_(parameter, -0.08, 0.08)


@pytest.mark.parametrize("initialise", [as_built, orthogonal, uniform])
def test_it_overwrites_its_memory(initialise):
    """Name the symbol after the latest marker. Guessing is wrong three times in four."""
    lstm, head = EIReservoirLSTM(5, 64), nn.Linear(64, 4)
    initialise(lstm)

    def answers(count):
        symbols, marked = torch.randint(4, (24, count)), torch.rand(24, count) < 0.15
        marked[0], marked[-1] = True, False
        latest = (marked * torch.arange(24)[:, None]).argmax(0, keepdim=True)
        inputs = one_hot(symbols.masked_fill(marked, 4), 5).float()
        return head(lstm(inputs)[0][-1]), symbols.gather(0, latest + 1)[0]

    train([lstm, head], lambda: cross_entropy(*answers(32)), 300)
    assert error_rate(*answers(500)) < 0.03


def test_a_language_model_learns_by_sgd_at_a_rate_of_20():
    """Each symbol is a fixed function of the two before it, but one time in ten it is random."""
    embed, lstm, head = nn.Embedding(12, 32), EIReservoirLSTM(32, 64), nn.Linear(64, 12)
    nn.init.uniform_(embed.weight, -0.1, 0.1)
    rule, text = torch.randint(12, (12, 12)), torch.randint(12, (26, 4000))
    for t in range(2, len(text)):
        text[t] = rule[text[t - 2], text[t - 1]].where(torch.rand(4000) > 0.1, text[t])

    def loss(count=20):
        batch = text[:, torch.randint(4000, (count,))]
        return cross_entropy(
            head(lstm(embed(batch[:-1]))[0])[1:].flatten(0, 1), batch[2:].flatten()
        )

    for rate, steps in ((20, 300), (5, 50)):
        train([embed, lstm, head], loss, steps, torch.optim.SGD, rate, clip=0.25)
    assert loss(500) < 0.65  # guessing gives 2.5, and the rule itself 0.5


def test_a_decoder_reads_h_alone():
    encoder, decoder, head = EIReservoirLSTM(10, 48), EIReservoirLSTM(1, 48), nn.Linear(48, 10)

    def answers(count):
        symbols = torch.randint(10, (3, count))
        _, (h, c) = encoder(one_hot(symbols, 10).float())
        output, _ = decoder(torch.ones(3, count, 1), (h, torch.zeros_like(c)))
        return head(output).flatten(0, 1), symbols.flatten()

    train([encoder, decoder, head], lambda: cross_entropy(*answers(32)), 500)
    assert error_rate(*answers(500)) < 0.1  # guessing gives 0.9


def test_a_denoiser_stays_level_on_runs_far_longer_than_its_training():
    lstm, head = EIReservoirLSTM(1, 32), nn.Linear(32, 1)

    def errors(steps, count, hx=None):
        speeds, phases = 0.05 + 0.25 * torch.rand(count, 1), 6.3 * torch.rand(count, 1)
        clean = torch.sin(torch.arange(steps).view(-1, 1, 1) * speeds + phases)
        return (head(lstm(clean + 0.5 * torch.randn_like(clean), hx)[0]) - clean).square()

    train([lstm, head], lambda: errors(50, 32).mean(), 300, rate=3e-3)
    with torch.no_grad():
        found, inputs = errors(2000, 128), torch.randn(1000, 4, 1)
        assert found[30:50].mean() < 0.06  # the noise alone gives 0.25
        assert found[1500:].mean() < 1.2 * found[30:50].mean()
        close(lstm(inputs, torch.randn(2, 1, 4, 32))[0][-1], lstm(inputs)[0][-1], 0.01)


@pytest.mark.parametrize("size", [1, 3])
def test_as_the_last_layer_it_spans_the_range_of_an_lstm(size):
    lstm = EIReservoirLSTM(4, size)

    def pair(count):
        signs = (2.0 * torch.randint(2, (1, count, 4)) - 1).expand(40, -1, -1)
        return lstm(signs)[0][-1], 0.95 * signs[0, :, :size]

    train([lstm], lambda: mse_loss(*pair(32)), 300, rate=3e-2)
    close(*pair(100), 0.05)
