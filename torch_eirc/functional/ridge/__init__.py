"""Ridge regression. `docs/development.md` says which solver serves what, and why."""
