"""Clean scans of `random_objects`, with their truth. Lengths are in pixels of 1 mm."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.ndimage
from random_objects import SLICES, SOLIDS, Solid, cutout

import odl_caol

OBJECTS = (*SOLIDS, *SLICES)
PHOTONS = (20, 100, 300, 1e3, 1e4, 1e4, 1e5, 1e6, 0)
VIEWS, CONE_VIEWS = (24, 45, 60, 90, 127, 180, 299, 300, 400, 720), (30, 60, 90)
CONE_CELLS, CONE_ROWS, UNSEEN_SLICES = 64, 12, 3
RAYS_PER_CELL, POINTS_PER_PIXEL = 3, 4
FEWEST_EVEN_PIXELS = 150


def _centres(count: int, each: int) -> np.ndarray:
    """Return the middles of ``each`` equal parts of ``count`` units, around zero."""
    return (np.arange(each * count) + 0.5) / each - count / 2


@dataclass(frozen=True)
class RandomScan:
    """One scan, which its fields fix entirely."""

    object: str
    beam: str
    cells: int
    views: int
    order: str
    photons: float  # 0 stands for no noise
    peak: float  # the largest line integral
    blur: float  # of the detector, in cells
    distance: float  # of the source, in widths of the detector at the axis
    seed: int
    first_view: int = 0  # of an endless golden order
    electronic_noise: float = 0.0

    @classmethod
    def drawn(cls, seed: int, index: int) -> "RandomScan":
        """Return the scan of that number. The kinds of object take turns."""
        rng, name = np.random.default_rng([seed, index]), OBJECTS[index % len(OBJECTS)]
        beam = str(rng.choice(["parallel", "flat", "cone"], p=[0.48, 0.42, 0.1]))
        beam = "flat" if beam == "cone" and name in SLICES else beam
        photons = float(rng.choice(PHOTONS))
        peaks = (0.5, 1, 2) if 0 < photons <= 100 else (0.05, 0.5, 1, 2, 3, 5)
        return cls(
            name,
            beam,
            CONE_CELLS if beam == "cone" else int(rng.integers(64, 201)),
            int(rng.choice(CONE_VIEWS if beam == "cone" else VIEWS)),
            str(rng.choice(["turn", "turn", "short", "short", "golden", "uneven"])),
            photons,
            float(rng.choice(peaks)),
            round(rng.uniform(0.5, 1.3), 2) if rng.random() < 0.2 else 0.0,
            round(rng.uniform(1.5, 5), 2),
            int(rng.integers(2**31)),
        )

    @classmethod
    def starved(cls, seed: int, index: int) -> "RandomScan":
        """Return that scan at a dose at which its darkest rays sink into the readout's noise."""
        rng = np.random.default_rng([seed, index, 1])
        spread, peak = float(rng.choice([1, 2, 5, 10, 20])), float(rng.choice([3, 5, 7]))
        darkest = spread * 10 ** rng.uniform(-1.3, 0.3)
        photons = max(round(darkest * np.exp(peak)), 50)
        return replace(cls.drawn(seed, index), photons=photons, peak=peak, electronic_noise=spread)

    def __str__(self) -> str:
        noise = f"{self.photons:g} photons" if self.photons else "no noise"
        noise += f", readout {self.electronic_noise:g}" if self.electronic_noise else ""
        scanner = f"{self.beam}, {self.views} {self.order} views of {self.cells} cells"
        return f"{self.object}: {scanner}, {noise}, peak {self.peak:g}, blur {self.blur:g}"

    @property
    def rows(self) -> int:
        return CONE_ROWS if self.beam == "cone" else 1

    @property
    def half_fan(self) -> float:
        return 0.0 if self.beam == "parallel" else float(np.arctan(0.5 / self.distance))

    @cached_property
    def angles(self) -> np.ndarray:
        steps = np.arange(self.views) / self.views
        turn = np.pi if self.beam == "parallel" else 2 * np.pi
        if self.order == "turn":
            return 2 * np.pi * steps
        if self.order == "short":
            return steps * (np.pi + (2 * self.half_fan + 0.05 if self.half_fan else 0))
        if self.order == "golden":
            return (self.first_view + np.arange(self.views)) * turn * (np.sqrt(5) - 1) / 2 % turn
        errors = np.random.default_rng(self.seed).uniform(-0.9, 0.9, self.views) / self.views
        return turn * np.sort(steps + errors)

    @property
    def geometry(self) -> odl_caol.ScanGeometry:
        shared: dict[str, Any] = {"angles": self.angles, "cells": self.cells}
        if self.beam == "parallel":
            return odl_caol.ScanGeometry("parallel", detector_pitch=1.0, **shared)
        source = self.distance * self.cells
        shared |= {"source_to_center": source, "source_to_detector": 2 * source}
        if self.beam == "flat":
            return odl_caol.ScanGeometry("flat", detector_pitch=2.0, **shared)
        return odl_caol.ConeGeometry(rows=self.rows, row_pitch=2.0, detector_pitch=2.0, **shared)

    def of_solids(self, solids: list[Solid]) -> tuple[np.ndarray, np.ndarray]:
        """Return the rays ``(rows, views, cells)`` and the volume, each as means of samples."""
        rows, cells, in_height = self.rows, self.cells, 2 if self.beam == "cone" else 1
        z, angles = -_centres(rows, in_height)[:, None, None], self.angles[:, None]
        across = _centres(cells, RAYS_PER_CELL)
        points = across * np.cos(angles), across * np.sin(angles), z
        ways = -np.sin(angles), np.cos(angles), 0 * z
        if self.beam != "parallel":
            ways = [at + self.distance * cells * way for at, way in zip(points, ways, strict=True)]
        length = np.sqrt(sum(way**2 for way in ways))
        rays = sum(one.integrals(points, [way / length for way in ways]) for one in solids)
        axis = _centres(cells, POINTS_PER_PIXEL)
        volume = sum(one.values_at((axis, -axis[:, None], z)) for one in solids)
        return (
            rays.reshape(rows, in_height, self.views, cells, -1).mean((1, 4)),
            volume.reshape(rows, in_height, cells, POINTS_PER_PIXEL, cells, -1).mean((1, 3, 5)),
        )

    def _exact(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(self.seed)
        if self.object in SOLIDS:
            radius = self.cells / 2 * np.cos(self.half_fan)
            return self.of_solids([one.scaled(radius) for one in SOLIDS[self.object](rng)])
        fine = cutout(self.object, 2 * self.cells, rng)
        rays = odl_caol.line_integrals(fine, 0.5, self.geometry)
        return rays[None], odl_caol.match_grid(fine, (self.cells, self.cells))[None]

    @cached_property
    def _ideal(self) -> tuple[np.ndarray, np.ndarray]:
        """The light that passes, and the object as the detector blurs it."""
        rays, truth = self._exact()
        scale = self.peak / rays.max()
        truth = scipy.ndimage.gaussian_filter(scale * truth, self.blur, mode="nearest")
        return np.exp(-scale * rays), truth if self.beam == "cone" else truth[0]

    def _counts(self, light: np.ndarray) -> np.ndarray:
        counts, rng = (self.photons or 1) * light, np.random.default_rng(self.seed)
        if self.photons:
            counts = rng.poisson(counts).astype(float)
        counts = scipy.ndimage.gaussian_filter(counts, self.blur, mode="nearest", axes=(0, 2))
        counts += rng.normal(0, self.electronic_noise, counts.shape)
        return counts if self.beam == "cone" else counts[0]

    @property
    def truth(self) -> np.ndarray:
        """The object in 1/mm, as the detector blurs it."""
        return self._ideal[1]

    def scan(self, views: int | None = None, fault: Callable | None = None) -> odl_caol.Scan:
        """Return the scan, or that of its first views. A ``fault`` changes light and geometry."""
        light, geometry = self._ideal[0], self.geometry
        light, geometry = fault(light, geometry) if fault else (light, geometry)
        counts, geometry = self._counts(light)[..., :views, :], geometry.take(slice(views))
        image = {"image_shape": self.cells, "pixel_size": 1.0}
        image |= {"image_slices": self.rows} if self.beam == "cone" else {}
        with warnings.catch_warnings(action="ignore", category=odl_caol.ScanWarning):
            if self.photons:
                noise = {"photons": self.photons, "electronic_noise": self.electronic_noise}
                return odl_caol.Scan.from_counts(counts, geometry, **noise, **image)
            return odl_caol.Scan(-np.log(counts), geometry, **image)

    def _seen(self, image: np.ndarray) -> np.ndarray:
        """Return the voxels that every view sees."""
        axis = _centres(self.cells, 1)
        image = image[UNSEEN_SLICES:-UNSEEN_SLICES] if self.beam == "cone" else image
        return image[..., np.hypot(axis, axis[:, None]) < self.cells / 2]

    def error(self, image: np.ndarray) -> float:
        """Return an image's relative error."""
        wrong, true = self._seen(image - self.truth), self._seen(self.truth)
        return float(np.linalg.norm(wrong) / np.linalg.norm(true))

    def bias(self, image: np.ndarray) -> float | None:
        """Return the relative error of the mean over the even regions, if there are any."""
        truth, tiny = self.truth, 1e-6 * self.truth.max()
        spread = scipy.ndimage.morphological_gradient(truth, (1, 5, 5)[-truth.ndim :])
        even = self._seen((spread < tiny) & (truth > 1e3 * tiny))
        if even.sum() < FEWEST_EVEN_PIXELS:
            return None
        return float(self._seen(image)[even].mean() / self._seen(truth)[even].mean() - 1)
