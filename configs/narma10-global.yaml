# NARMA-10, globally tuned.
data: torch_eirc.NARMA10DataModule
model:
  tuning: none
layer:
  input_spread: 0.1
  balance: -1.0
  threshold: 0.0
trainer:
  precision: 64-true
