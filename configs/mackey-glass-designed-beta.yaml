# Mackey-Glass, designed for Beta-distributed targets.
data: torch_eirc.MackeyGlassDataModule
model:
  tuning: design
layer:
  input_spread: 1.0
  target_rate: heterogeneous
trainer:
  precision: 64-true
