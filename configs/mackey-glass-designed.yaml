# Mackey-Glass, designed for one target rate.
data: torch_eirc.MackeyGlassDataModule
model:
  tuning: design
layer:
  input_spread: 0.631
  target_rate: 0.3
trainer:
  precision: 64-true
