"""The commands. The library is imported inside them, so that ``--help`` answers at once."""

import typer

from odl_caol.cli import demo, doctor, learn, scans
from odl_caol.cli.console import reporting

app = typer.Typer(
    help="Learn sparsifying filters from images, and reconstruct CT from few views or a low dose.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for command in (
    demo.demo,
    learn.learn,
    scans.simulate,
    scans.reconstruct,
    scans.strengths,
    scans.compare,
    doctor.doctor,
):
    app.command()(reporting(command))
