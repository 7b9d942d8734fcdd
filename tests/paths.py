"""Scanners on other paths than an upright circle, and objects for them."""

from dataclasses import replace

import numpy as np
from ellipsoids import Ellipsoids, cone
from scipy.spatial.transform import Rotation

import odl_caol
from odl_caol import VectorGeometry


def parallel(size=32, views=30, degrees=360):
    angles = np.radians(np.arange(views) * degrees / views)
    return odl_caol.ScanGeometry(
        "parallel", angles=angles, cells=size * 5 // 4, detector_pitch=100 / size
    )


def helix(size=32, views=30, turns=4, pitch=1.0, detector="cone", **keys):
    """Return a scanner whose panel sees 37.5 mm of the axis, with so many views a turn."""
    rows, keys["table_feed"] = size * 3 // 8, pitch * 37.5
    if detector == "parallel":
        circle = parallel(size, turns * views, 360 * turns)
        return VectorGeometry.from_circle(circle, rows=rows, row_pitch=100 / size, **keys)
    return VectorGeometry.from_circle(cone(size, turns * views, 360 * turns, rows=rows), **keys)


def leaning(size=32, views=30, detector="cone", lean_deg=30.0, **keys):
    if detector == "parallel":
        keys |= {"rows": size * 5 // 4, "row_pitch": 100 / size}
    circle = parallel(size, views) if detector == "parallel" else cone(size, views)
    return VectorGeometry.from_circle(circle, lean_deg=lean_deg, **keys)


def scattered(size=32, views=30, seed=0):
    """Return views from all directions, each at a distance and with a roll of its own."""
    poses = replace(cone(size), angles=np.zeros(views)).vectors().reshape(-1, 4, 3)
    poses[:, 0] *= np.random.default_rng(seed).uniform(0.9, 1.1, (views, 1))
    turns = Rotation.random(views, rng=seed).as_matrix()
    return VectorGeometry(poses @ turns.swapaxes(1, 2), cells=size * 5 // 4, rows=size * 5 // 4)


def saddle(size=32, views=30):
    """Return a circle whose source and panel swing up and down by 25 degrees, twice a turn."""
    circle = cone(size, views)
    poses = [
        VectorGeometry.from_circle(circle.take([view]), lean_deg=25 * np.sin(2 * angle)).vectors()
        for view, angle in enumerate(circle.angles)
    ]
    return VectorGeometry(np.concatenate(poses), cells=circle.cells, rows=circle.rows)


def plate(seed=0, radius=45.0, thickness=22.0, count=24):
    """Return a lens with small inclusions in it."""
    rng = np.random.default_rng(seed)
    parts = [(0.02, np.zeros(3), np.diag([1 / radius, 1 / radius, 2 / thickness]))]
    for _ in range(count):
        centre = rng.uniform(-1, 1, 3) * [25, 25, thickness / 6]
        parts.append((rng.uniform(0.01, 0.04), centre, np.diag(1 / rng.uniform(2, [6, 6, 3.5]))))
    return Ellipsoids(parts)
