"""``odl-caol demo``."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

import odl_caol
from odl_caol.cli.console import check_output
from odl_caol.feedback.progress import progress_bar

WIDTH = 400.0  # mm
PHOTONS = 1e5
TRAINING_PHANTOMS = 6
LABELS = {"fbp": "FBP", "ep": "EP", "caol": "CAOL"}


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The picture.")] = Path("demo.png"),
    size: Annotated[int, typer.Option(help="The image's size in pixels.", min=32)] = 256,
    iterations: Annotated[int, typer.Option(help="Learning iterations.", min=1)] = 150,
) -> None:
    """Learn filters on generated phantoms, and reconstruct a scan of another from few views."""
    check_output(output, [], (".png", ".pdf"))
    phantoms = [odl_caol.random_phantom(2 * size, seed) for seed in range(TRAINING_PHANTOMS + 1)]
    truth, *training = (odl_caol.match_grid(phantom, (size, size)) for phantom in phantoms)
    done, views = itertools.count(1), round(0.24 * size)
    with progress_bar("learning") as show:
        bank = odl_caol.learn_filters(
            [image / image.max() for image in training],
            alpha=1e-4,
            accelerate=True,
            max_iterations=iterations,
            callback=lambda _: show(next(done) / iterations),
        ).filters
    typer.echo(f"learned {bank} on {len(training)} phantoms; scanning another with {views} views")
    geometry = odl_caol.scanner_geometry(views=views)
    scan = odl_caol.simulate_scan(phantoms[0], WIDTH / (2 * size), geometry, PHOTONS, size=size)
    images, errors = {"Truth": truth / odl_caol.HU}, {}
    for method, label in LABELS.items():
        with progress_bar(label) as show:
            filters = bank if method == "caol" else None
            image = odl_caol.reconstruct(scan, method, filters=filters, progress=show).image
        rmse = odl_caol.compare(image, truth).rmse_hu
        typer.echo(f"{label:<5} RMSE {rmse:6.1f} HU")
        images[label] = image / odl_caol.HU
        errors[f"{label} error: RMSE {rmse:.1f} HU"] = abs(image - truth) / odl_caol.HU
    figure = odl_caol.plot_panels([(images, (800, 1200), "HU"), (errors, (0, 100), "HU")])
    odl_caol.draw_filters(figure.axes[len(images)], bank, "Learned filters")
    odl_caol.save_figure(output, figure)
    typer.echo(f"wrote {output}")
