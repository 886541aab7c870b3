"""The `fsr` command; also `python -m fsr_torch`, and so `torchrun -m fsr_torch`."""

import sys

from fsr_torch.support.optional import remedy


def main() -> None:
    try:
        from fsr_torch import cli

        cli.main()
    except ModuleNotFoundError as error:
        sys.exit(f"error: {remedy('the command', error)}")


if __name__ == "__main__":
    main()
