"""Choose the inputs that steer a system to a set point, by gradients through a fitted model.

The system is a draining tank. The model sees its level and the pump, and predicts the next level.
"""

import torch

from torch_eirc import auto_fit

torch.manual_seed(0)
SET_POINT, HORIZON = 1.5, 30


def tank(level, pump):
    """The level at each step, before that step's pumping."""
    levels = []
    for flow in pump.tolist():
        levels.append(level)
        level = max(level + 0.4 * flow - 0.2 * level**0.5, 0.0)
    return torch.tensor(levels)


pump = (torch.rand(100).repeat_interleave(15) + 0.2 * torch.randn(1500)).clamp(0, 1)
record = torch.stack([tank(1.0, pump), pump], 1)
model = auto_fit(record[:-1], record[1:, :1], hidden_size=100, seed=0)

history, logits = record[-200:], torch.zeros(HORIZON, 1, requires_grad=True)
optimizer = torch.optim.Adam([logits], 0.1)
for _ in range(60):
    optimizer.zero_grad()
    levels = model.forecast(history, HORIZON, feedback=[0], future_inputs=logits.sigmoid())
    (levels - SET_POINT).square().mean().backward()
    optimizer.step()

plans = {"at half power": torch.full((HORIZON,), 0.5), "when steered": logits.sigmoid()[:, 0]}
for label, plan in plans.items():
    reached = tank(history[-1, 0].item(), torch.cat([history[-1, 1:], plan]))[-10:]
    print(f"distance {label}: {(reached - SET_POINT).abs().mean():.4f}")
