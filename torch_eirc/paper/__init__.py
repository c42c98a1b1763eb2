"""The paper's studies, claims and figures. Import them from `torch_eirc.experiments`."""
