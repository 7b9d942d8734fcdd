"""The commands. The library is imported inside them, so that ``--help`` answers at once."""

import importlib
import sys
from typing import Annotated

import typer

import odl_caol
from odl_caol.cli import (
    calibrate,
    centres,
    compare,
    demo,
    doctor,
    inspect,
    learn,
    reconstruct,
    simulate,
    strengths,
)
from odl_caol.cli.console import reporting

app = typer.Typer(
    help="Learn sparsifying filters from images, and reconstruct CT from few views or a low dose.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"odl_caol {odl_caol.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    pass


for command in (
    demo.demo,
    learn.learn,
    simulate.simulate,
    inspect.inspect,
    centres.centres,
    calibrate.calibrate,
    reconstruct.reconstruct,
    strengths.strengths,
    compare.compare,
    doctor.doctor,
):
    app.command()(reporting(command))


def _import_odl_without_pytorch() -> None:
    """ODL imports PyTorch wherever it is installed. Only a GPU needs it, and it takes seconds."""
    sys.modules["torch"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("odl")
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    finally:
        del sys.modules["torch"]


def main() -> None:
    """Run the command line as a program of its own."""
    only_asks = len(sys.argv) < 2 or {"-h", "--help", "--version"} & set(sys.argv)
    if not only_asks and "torch" not in sys.modules:
        _import_odl_without_pytorch()
    app(prog_name="odl-caol")
