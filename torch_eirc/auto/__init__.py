"""Choosing a reservoir from data. Import `auto_fit` from `torch_eirc`."""
