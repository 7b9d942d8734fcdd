"""A report as one HTML file, which needs no network."""

import base64
import html
import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from pathlib import Path
from string import Template

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from odl_caol.ct.run.review import Review, SmallCopy
from odl_caol.drawing.calibration import draw_hardening, draw_shifts
from odl_caol.drawing.windows import preview_window
from odl_caol.feedback.display import png_of
from odl_caol.io.writers.volume import Series, Volume
from odl_caol.storage.files import software

LEVELS = 4095


def _picture(draw: Callable[[Axes], object], caption: str) -> str:
    figure = Figure((5.6, 3.8), layout="constrained")
    draw(figure.subplots())
    source = f"data:image/png;base64,{base64.b64encode(png_of(figure)).decode()}"
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )


def _draw_residual(axis: Axes, scores: NDArray) -> None:
    limit = max(3.0, float(np.quantile(abs(scores), 0.99)))
    shown = axis.imshow(scores, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    axis.set(title="The residual of a typical row", xlabel="cell", ylabel="view")
    axis.figure.colorbar(shown, label="times the noise")


def _pictures(volume: Volume, review: Review) -> Iterator[str]:
    found = volume.settings.get("calibration", {})
    if shifts := found.get("shifts"):
        yield _picture(
            lambda axis: draw_shifts(axis, shifts), "Each view was moved back by so much."
        )
    if curve := found.get("beam_hardening"):
        caption = "Each line integral was replaced by its value on this curve."
        yield _picture(lambda axis: draw_hardening(axis, curve, review.largest_ray), caption)
    if (scores := review.residual) is not None:
        caption = (
            "What the image leaves of the data. Noise and thin traces of sharp edges are normal. "
            "Broad patterns mean a wrong geometry, or an object that reaches beyond the image."
        )
        yield _picture(lambda axis: _draw_residual(axis, scores), caption)


def _small_copy(volume: Volume, copies: int) -> SmallCopy:
    copy = SmallCopy(volume.pictures.shape, volume.pixel_size, volume.slice_spacing, copies)
    for index, picture in enumerate(volume):
        copy.add(index, picture)
    return copy


def _viewer_data(volumes: Sequence[Volume], labels: Sequence[str]) -> str:
    """Return JSON that cannot end the element that it stands in."""
    copies, volume = [_small_copy(one, len(volumes)) for one in volumes], volumes[0]
    images = {"Result": np.array([one.values for one in copies])}
    if volume.review and volume.review.fbp:
        images["FBP"] = np.array([one.review.fbp.values for one in volumes])  # type: ignore[union-attr]
    copy, values = copies[0], images["Result"]
    black, white = preview_window(values.reshape(-1, *values.shape[2:]))
    low, high = black - (white - black) / 4, min(float(values.max()), 4 * white - 3 * black)
    high = max(high, white + (white - black) / 4)

    def packed(values: NDArray) -> str:
        levels = (np.clip((values - low) / (high - low), 0, 1) * LEVELS).round().astype("<u2")
        # Low bytes and high bytes each compress better among their own.
        return base64.b64encode(
            zlib.compress(levels.view("u1").reshape(-1, 2).T.tobytes())
        ).decode()

    data = {
        "images": {name: packed(one) for name, one in images.items()},
        "labels": labels,
        "shape": copy.values.shape,
        "blocks": [copy.slices, copy.pixels, copy.pixels],
        "sizes": [volume.slice_spacing, volume.pixel_size, volume.pixel_size],
        "range": [low, high, LEVELS],
        "window": [black, white],
    }
    return json.dumps(data).replace("<", "\\u003c")


def _write(
    path: Path, volumes: Sequence[Volume], labels: Sequence[str], findings: list[str]
) -> None:
    """Write the page. Its pictures and settings are those of the middle one of the ``volumes``."""
    volume = volumes[len(volumes) // 2]
    review, settings = volume.review or Review(), dict(volume.settings)
    if isinstance(each := settings.get("parameters"), list) and each:  # a stack has them by slice
        settings["parameters"] = each[len(each) // 2]
    settings.pop("calibration", None)
    settings.pop("findings", None)
    findings = findings or ["Nothing was found to correct, or to warn of."]
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    page = Template(template).substitute(
        software=html.escape(software()),
        size=f"{' x '.join(map(str, volume.shape))} pixels of {volume.pixel_size:.4g} mm",
        findings="".join(f"<li>{html.escape(one[:1].upper() + one[1:])}</li>" for one in findings),
        pictures="".join(_pictures(volume, review)),
        command=html.escape(review.command or "odl_caol.reconstruct, with the settings below"),
        settings=html.escape(json.dumps(settings, indent=2, ensure_ascii=False)),
        data=_viewer_data(volumes, labels),
    )
    path.write_text(page, "utf-8", errors="backslashreplace")


def write(path: Path, volume: Volume) -> None:
    """Write the viewer, the findings with their pictures, and what made the image."""
    _write(path, [volume], [], volume.settings.get("findings", []))


def write_series(path: Path, series: Series) -> None:
    """Write one page, whose viewer also steps through the scans or frames."""
    pairs = zip(series.labels, series.volumes, strict=True)
    findings = [f"for {label}: {one}" for label, own in pairs for one in own.settings["findings"]]
    _write(path, series.volumes, series.labels, findings)
