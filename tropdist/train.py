"""`python -m tropdist.train` is `tropdist train`."""

import sys

from tropdist._cli import main as _cli

if __name__ == "__main__":
    _cli.main(["train", *sys.argv[1:]])
