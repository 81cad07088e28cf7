"""The `fem-dot` command. Importing it loads neither NumPy nor MPI."""

from fem_dot.cli.entry import main

__all__ = ["main"]
