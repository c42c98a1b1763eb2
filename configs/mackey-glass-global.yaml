# Mackey-Glass, globally tuned.
data: torch_eirc.MackeyGlassDataModule
model:
  tuning: none
layer:
  input_spread: 0.631
  balance: -1.2
  threshold: 0.0
trainer:
  precision: 64-true
