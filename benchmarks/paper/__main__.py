from pathlib import Path

import matplotlib
import torch
import typer

from benchmarks.data import Data
from benchmarks.paper import learned, quadratic, sparse
from benchmarks.timing import machine


def main(data: Data, output: Path = Path("results")) -> None:
    """Write tables.md and two plots to the output folder."""
    matplotlib.use("agg")
    output.mkdir(parents=True, exist_ok=True)
    print(machine())
    with torch.no_grad():
        tables = (
            quadratic.tables(data) + learned.table(data) + sparse.tables(data, output / "convergence.png")
        )
        quadratic.plot(data, output / "mu.png")
    (output / "tables.md").write_text(f"{machine()}\n{tables}", encoding="utf-8")


typer.run(main)
