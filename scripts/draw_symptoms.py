"""Draw a picture for each symptom of docs/troubleshooting.md, and the geometry's conventions."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Rectangle
from PIL import Image

import odl_caol
from odl_caol import Scan, ScanGeometry

IMAGES, SIZE, TOP = Path(__file__).parents[1] / "docs" / "images", 128, 0.045


def letter() -> np.ndarray:
    """Return a disc with an F, which shows a turn or a mirror, and with a few dots."""
    y, x = np.mgrid[1 : -1 : 2j * SIZE, -1 : 1 : 2j * SIZE]
    strokes = [(-0.3, -0.18, -0.4, 0.4), (-0.3, 0.3, 0.28, 0.4), (-0.3, 0.15, -0.03, 0.08)]
    image = np.any([(a < x) & (x < b) & (c < y) & (y < d) for a, b, c, d in strokes], axis=0)
    for step, place in enumerate(0.58 * np.exp(1j * np.arange(7))):
        image |= abs(x + 1j * y - place) < 0.015 + 0.004 * step
    return 0.02 * (np.hypot(x, y) < 0.75) + 0.02 * image


def fbp(rays: np.ndarray, geometry: ScanGeometry) -> np.ndarray:
    scan = Scan(rays, geometry, image_shape=SIZE, pixel_size=1.0)
    return odl_caol.reconstruct(scan, "fbp", corrections=False, cutoff=1.5).image


def rolled_volume(truth: np.ndarray) -> np.ndarray:
    """Return a slice near the top of a stack whose panel is rolled."""
    geometry = ScanGeometry("parallel", angles=FAN.angles, cells=160, detector_pitch=1.0)
    path = odl_caol.VectorGeometry.from_circle(geometry, roll_deg=5, rows=96, row_pitch=1.0)
    volume = np.repeat(odl_caol.match_grid(truth, (SIZE, SIZE))[None], 112, axis=0)
    return fbp(odl_caol.line_integrals(volume, 1.0, path)[12], geometry)


def symptoms() -> dict[str, np.ndarray]:
    truth, rng = letter(), np.random.default_rng(0)
    rays = odl_caol.line_integrals(truth, 0.5, FAN)
    noisy = odl_caol.simulate_scan(truth, 0.5, FAN.take(slice(None, None, 6)), 1e3, size=SIZE)
    fringes = np.exp(-rays) - 2 * scipy.ndimage.gaussian_filter1d(np.exp(-rays), 1.0, order=2)
    turned_back = replace(FAN, angles=-FAN.angles, detector_reversed=True)
    return {
        "right": fbp(rays, FAN),
        "mirrored": fbp(rays, turned_back),
        "turned": fbp(rays, FAN.with_angles(FAN.angles + 0.7)),
        "one-direction": fbp(rays, replace(FAN, detector_reversed=True)),
        "centre": fbp(rays, replace(FAN, detector_offset=2.5)),
        "angle-step": fbp(rays, FAN.with_angles(FAN.angles * 0.97)),
        "rings": fbp(rays + 0.02 * rng.standard_normal(FAN.cells), FAN),
        "wide": fbp(np.pad(rays[:, 40:120], [(0, 0), (40, 40)]), FAN),
        "halo": fbp(rays + 0.8, FAN),
        "hardening": 1.5 * fbp(rays - 0.16 * rays**2, FAN),
        "phase": fbp(-np.log(fringes.clip(0.01)), FAN),
        "roll": rolled_volume(truth),
        "grain": odl_caol.reconstruct(noisy, strength=0.05).image,
        "waxy": odl_caol.reconstruct(noisy, strength=30.0).image,
        "units": fbp(0.35 * rays, FAN),
        "negative": fbp(
            odl_caol.line_integrals(np.where(truth > 0.03, 0.01, -truth), 0.5, FAN), FAN
        ),
        "axes": fbp(rays.reshape(rays.shape[::-1]).T, FAN),
    }


def conventions() -> Figure:
    figure = Figure((10, 4.6), layout="constrained")
    above, front = figure.subplots(1, 2)
    across, ahead = np.array([[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]])
    source, middle, arrow = -2.4 * ahead, 1.7 * ahead, {"arrowstyle": "->"}
    ends = middle + np.outer([-1.9, 1.5], across)
    above.add_patch(Rectangle((-0.7, -0.7), 1.4, 1.4, color="#cfe5f5"))
    above.plot(*np.array([ends[0], source, ends[1]]).T, color="0.75")
    above.plot(*np.array([source, middle]).T, "k:", *ends.T, "C1", [0, 0], [0, -2.4], "0.75")
    above.plot(*source, "o", *ends[0], "C1o", 0, 0, "k+")
    above.add_patch(Arc((0, 0), 3, 3, theta1=-90, theta2=-90 + np.degrees(0.5)))
    labels = {"source": source + 0.12, "b": (0.35, -1.75), "cell 0": ends[0] - [0.2, 0.35]}
    labels |= {"last cell": ends[1] + 0.1, "row 0 of the image": (0.75, 0.6)}
    labels |= {
        "central ray, at detector_offset\ncells past the middle": middle + np.array([-2.3, 0.25])
    }
    for text, place in labels.items():
        above.text(*place, text)
    for name, way in ("x", (0.7, 0)), ("y", (0, 0.7)):
        above.annotate("", (2 + way[0], -1 + way[1]), (2, -1), arrowprops=arrow)
        above.text(2.05 + way[0], -0.95 + way[1], name)
    above.set(title="From above, at the view angle b", xlim=(-3.2, 3.2), ylim=(-2.6, 2.8))
    front.add_patch(Rectangle((-2, -1.4), 4, 2.8, fill=False, color="C1"))
    front.plot(-2, 1.4, "C1o", 0, 0, "kx", 0.8, -0.6, "k+", [0.8, 0.8], [-1.9, 1.9], "k:")
    front.annotate("", (0.8, 0), (0, 0), arrowprops=arrow)
    front.annotate("", (0.8, -0.6), (0.8, 0), arrowprops=arrow)
    labels = {
        "cell 0, row 0": (-2, 1.55),
        "middle": (-0.85, -0.05),
        "detector_offset": (-0.35, 0.15),
    }
    labels |= {"row_offset": (0.9, -0.35), "central ray": (0.9, -0.8), "the axis, z": (0.9, 1.75)}
    for text, place in labels.items():
        front.text(*place, text)
    front.set(title="The panel, as the source sees it", xlim=(-2.6, 2.6), ylim=(-2.2, 2.2))
    for axis in (above, front):
        axis.set_aspect("equal")
        axis.set_axis_off()
    return figure


FAN = ScanGeometry(
    "flat",
    angles=np.radians(np.arange(0, 360, 1.5)),
    cells=160,
    detector_pitch=2.0,
    source_to_center=200.0,
    source_to_detector=400.0,
)
warnings.simplefilter("ignore", odl_caol.ScanWarning)
(IMAGES / "symptoms").mkdir(exist_ok=True)
for name, image in symptoms().items():
    grey = np.interp(image, (0, TOP), (0, 255)).astype(np.uint8)
    Image.fromarray(grey).save(IMAGES / "symptoms" / f"{name}.png")
odl_caol.save_figure(IMAGES / "geometry.png", conventions())
