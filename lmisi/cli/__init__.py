"""The command line."""

from lmisi.cli.entry import main

__all__ = ["main"]
