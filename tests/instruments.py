"""Seeded random scans by scanners that are not ideal, with exact line integrals."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
import scipy.optimize
from defects import Case, reconstructed
from ellipsoids import Ellipsoids, cone
from helpers import relative

import odl_caol

SIZE = 32


def shaken_slice(case, shifts):
    """Return a case's counts with each view's centre moved by so many cells."""
    geometry = case.geometry
    views = [
        replace(geometry.take(view), detector_offset=geometry.detector_offset + shift)
        for view, shift in enumerate(shifts)
    ]
    rays = np.vstack([replace(case, geometry=one).sinogram for one in views])
    return case.counts(np.exp(case.sinogram - rays))


def placed_error(case, result):
    """Return the error after the best translation of the object, which no data can tell."""

    def error(move):
        shift = complex(*move) * result.pixel_size
        return replace(
            case, ellipses=[(v, c + shift, *rest) for v, c, *rest in case.ellipses]
        ).error(result)

    options = {"initial_simplex": [[0, 0], [0.3, 0], [0, 0.3]], "xatol": 0.03, "fatol": 1}
    return scipy.optimize.minimize(error, [0, 0], method="Nelder-Mead", options=options).fun


def two_energies(rays, spread):
    return -np.log(np.cosh(spread * rays)) + rays


def scattered(rays, level):
    return -np.log((np.exp(-rays) + level) / (1 + level))


def read_as(case, rays, **options):
    return case.scan(case.counts(np.exp(case.sinogram - rays)), **options)


@dataclass(frozen=True)
class Panel:
    """Ellipsoids in a cone beam, or in parallel rays. The faults follow the manual's words."""

    seed: int
    is_cone: bool = True
    views: int = 40
    photons: float = 2e4

    @property
    def body(self):
        return Ellipsoids.random(self.seed)

    def geometry(self, **changes):
        if self.is_cone:
            return cone(SIZE, self.views, **changes)
        angles = np.arange(self.views) * np.pi / self.views
        layout = {"angles": angles, "cells": 40, "detector_pitch": 100 / SIZE}
        return odl_caol.ScanGeometry("parallel", **layout | changes)

    def rays(self, roll_deg=0.0, axis_offset=0.0, shifts=(0, 0), **changes):
        """``shifts`` are each view's, toward the higher cells and rows."""
        geometry, up = self.geometry(**changes), np.array([0, 0, 1])
        pitch, way = geometry.detector_pitch, -1 if geometry.detector_reversed else 1
        heights = geometry.heights if self.is_cone else (19.5 - np.arange(40)) * pitch
        places = way * geometry.positions + 1j * heights[:, None]
        moves = np.broadcast_to(pitch * (shifts[0] - 1j * shifts[1]), geometry.views)
        views = []
        for angle, move in zip(geometry.angles, moves, strict=True):
            cos, sin, total = np.cos(angle), np.sin(angle), 0
            across, ahead = way * np.array([cos, sin, 0]), np.array([-sin, cos, 0])
            for du, dv in itertools.product([-pitch / 4, pitch / 4], repeat=2):
                turned = (places + du + 1j * dv) * np.exp(1j * np.radians(roll_deg)) - move
                ends = turned.real[..., None] * across + turned.imag[..., None] * up
                if self.is_cone:
                    source = -geometry.source_to_center * ahead - axis_offset * across
                    total += self.body.along(source, geometry.source_to_detector * ahead + ends)
                else:
                    total += self.body.along(ends - axis_offset * across, ahead)
            views.append(total / 4)
        return np.stack(views, axis=1)

    def counts(self, rays):
        return np.random.default_rng(self.seed).poisson(self.photons * np.exp(-rays)).astype("f4")

    def scan(self, rays, geometry=(), **options):
        grid = {"image_shape": SIZE, "pixel_size": 100 / SIZE, "photons": self.photons}
        grid |= {"image_slices": SIZE} if self.is_cone else {"row_pitch": 100 / SIZE}
        return odl_caol.Scan.from_counts(
            self.counts(rays), self.geometry(**dict(geometry)), **grid | options
        )

    def error(self, result, may_move=False):
        image = np.asarray(result)
        truth = self.body.volume(image.shape, 100 / SIZE)
        if may_move:  # by what no data can tell
            move = np.subtract(*map(scipy.ndimage.center_of_mass, (image, truth))) * 100 / SIZE
            parts = [(v, c + move[::-1] * [1, -1, -1], m) for v, c, m in self.body.parts]
            truth = Ellipsoids(parts).volume(image.shape, 100 / SIZE)
        return relative(image, truth)


def slice_with(fault, seed, **settings):
    """Return a slice's error over the ideal scan's, its result, and what was said."""
    case, rng = Case.random(seed), np.random.default_rng(seed)
    views, cells = case.sinogram.shape
    if fault in ("jitter", "drift"):
        size, time = rng.uniform(0.4, 2.5), np.linspace(-1, 1, views)
        shifts = size * (
            rng.standard_normal(views) if fault == "jitter" else time + np.sin(7 * time)
        )
        scan = case.scan(shaken_slice(case, shifts))
    elif fault == "flat":
        places = np.linspace(-1, 1, cells) - rng.uniform(-0.2, 0.2)
        scan = read_as(case, case.sinogram + rng.uniform(0.05, 0.25) * places**2)
    else:
        curve, size = (
            (two_energies, (0.25, 0.55)) if fault == "hardening" else (scattered, (0.03, 0.08))
        )
        scan = read_as(case, curve(case.sinogram, rng.uniform(*size)), beam_hardening="auto")
    result, said = reconstructed(lambda: scan, **settings)
    error = placed_error(case, result) if fault in ("jitter", "drift") else case.error(result)
    return error / case.error(odl_caol.reconstruct(case.scan(), **settings)), result, said


def panel_with(fault, seed, **settings):
    """Likewise for a volume: a cone for an even seed, and else a stack."""
    panel, rng = Panel(seed, seed % 2 == 0), np.random.default_rng(seed)
    ideal, geometry, options = panel.rays(), {}, {}
    if fault == "jitter":
        rays = panel.rays(shifts=rng.uniform(0.3, 1.2) * rng.standard_normal((2, panel.views)))
    elif fault == "roll":
        rays = panel.rays(
            rng.choice([-1, 1]) * rng.uniform(1, 8), detector_offset=rng.uniform(-1, 1)
        )
        geometry = {"detector_offset": "auto"}
    else:
        u, v = np.linspace(-1, 1, 40) - rng.uniform(-0.2, 0.2, (2, 1))
        rays = ideal + rng.uniform(0.04, 0.15) * (u**2 + v[:, None, None] ** 2)
        options = {"photons": "auto"} if seed % 4 < 2 else {}
    result, said = reconstructed(lambda: panel.scan(rays, geometry, **options), **settings)
    best = panel.error(odl_caol.reconstruct(panel.scan(ideal), **settings))
    return panel.error(result, fault == "jitter") / best, result, said
