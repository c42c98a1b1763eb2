# Mackey-Glass, adapted to one target rate.
data: torch_eirc.MackeyGlassDataModule
model:
  tuning: adapt
layer:
  input_spread: 0.631
  target_rate: 0.3
trainer:
  precision: 64-true
