# Mackey-Glass, adapted to Beta-distributed targets.
data: torch_eirc.MackeyGlassDataModule
model:
  tuning: adapt
layer:
  input_spread: 1.0
  target_rate: heterogeneous
trainer:
  precision: 64-true
