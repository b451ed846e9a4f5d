"""``python -m bayes_arcokrig`` is the command line."""

import sys

from bayes_arcokrig.cli import main

if __name__ == "__main__":
    sys.exit(main())
