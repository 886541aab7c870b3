"""`fsr export`."""

from pathlib import Path
from typing import Annotated

import typer

from fsr_torch.cli import options
from fsr_torch.models.checkpoints import read_checkpoint
from fsr_torch.models.weights import save_weights


def export(
    checkpoint: Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="A .ckpt from training.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The .safetensors file to write.")],
    overwrite: options.Overwrite = False,
) -> None:
    """Turn a training checkpoint into a file for --weights and fsr.pretrained."""
    if output.exists() and output.samefile(checkpoint):
        raise ValueError(f"{output} is an input; choose another output")
    if output.exists() and not overwrite:
        raise ValueError(f"{output} exists; choose another name, or pass --overwrite")
    save_weights(read_checkpoint(checkpoint), output)
    typer.echo(f"{checkpoint} -> {output}")
