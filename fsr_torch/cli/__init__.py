"""The `fsr` command."""

import warnings

import typer

from fsr_torch.cli.degrade import degrade
from fsr_torch.cli.demo import demo
from fsr_torch.cli.evaluate import evaluate
from fsr_torch.cli.export import export
from fsr_torch.cli.files import describe
from fsr_torch.cli.upscale import upscale

app = typer.Typer(
    help="Super-resolution in closed form.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (upscale, degrade, evaluate, export, demo):
    app.command()(command)


def main(args: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: typer.echo(f"warning: {message}", err=True)
        try:
            app(args, prog_name="fsr")
        except (ValueError, OSError) as error:
            typer.echo(f"error: {describe(error)}", err=True)
            raise SystemExit(1) from None
