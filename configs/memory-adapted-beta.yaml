# Memory capacity, adapted to Beta-distributed targets.
data: torch_eirc.MemoryCapacityDataModule
model:
  tuning: adapt
layer:
  input_spread: 0.01
  target_rate: heterogeneous
trainer:
  precision: 64-true
