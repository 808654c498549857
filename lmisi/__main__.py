"""python -m lmisi: the command line."""

import sys

from lmisi.cli import main

if __name__ == "__main__":
    sys.exit(main())
