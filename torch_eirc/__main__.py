"""`python -m torch_eirc`, the form that `torchrun -m` needs."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
