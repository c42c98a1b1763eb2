# Memory capacity, globally tuned.
data: torch_eirc.MemoryCapacityDataModule
model:
  tuning: none
layer:
  input_spread: 0.016
  balance: -1.0
  threshold: 0.0
trainer:
  precision: 64-true
