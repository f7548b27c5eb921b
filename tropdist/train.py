"""`python -m tropdist.train` is `tropdist train`."""

from tropdist._cli import main as _cli

if __name__ == "__main__":
    _cli.own_process("train")
