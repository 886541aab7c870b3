"""The command line of a benchmark whose parts can run alone."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import torch
import typer

from benchmarks.data import Data
from benchmarks.timing import machine


def run_parts(*functions: Callable[[Path], None]) -> None:
    parts = {function.__name__: function for function in functions}

    def main(
        data: Data, part: Annotated[list[str] | None, typer.Option(help=f"Any of {', '.join(parts)}.")] = None
    ) -> None:
        print(machine())
        for name in part or parts:
            parts[name](data)

    with torch.no_grad():
        typer.run(main)
