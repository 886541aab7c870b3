"""The `fsr` command. Its modules import torch only once a command runs, so that help comes at once."""

import atexit
import gc
import os
import signal
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any

import typer
from PIL import Image

from fsr_torch.cli import commands
from fsr_torch.cli.messages import describe, say

app = typer.Typer(
    help="Super-resolution in closed form.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _plainly(command: Callable[..., None]) -> Callable[..., None]:
    """Whatever stops the command is told in one line."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
        except (ValueError, OSError, MemoryError) as error:
            say(f"error: {describe(error)}")
            raise typer.Exit(1) from None
        except KeyboardInterrupt:
            say("interrupted; finished files are kept, and no partial one; a Zarr run can go on")
            raise typer.Exit(130) from None

    return run


for _command in commands.ALL:
    app.command()(_plainly(_command))


def main(args: list[str] | None = None) -> None:
    Image.MAX_IMAGE_PIXELS = None  # --max-pixels takes its place
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # torch's huge pages save a tenth of a network's time
    if args is None:  # the process is ours, and would spend a second on searching torch's objects for garbage
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as for Ctrl-C
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            app(args, prog_name="fsr")
    finally:
        signal.signal(signal.SIGTERM, before)
