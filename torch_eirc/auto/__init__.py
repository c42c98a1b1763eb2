"""Choosing a reservoir from data. Import `auto_fit` and `auto_classify` from `torch_eirc`."""
