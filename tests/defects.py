"""Seeded random scans of ellipses, with exact line integrals, and defects to give them."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import odl_caol

RADIUS = 50.0  # of the scanned field, in mm


@dataclass(frozen=True)
class Case:
    ellipses: list  # value, centre, half axes, turn
    geometry: odl_caol.ScanGeometry
    photons: float
    seed: int

    @classmethod
    def random(cls, seed, size=0.8, detector=None, degrees=None, offset=None, cells=None):
        rng = np.random.default_rng(seed)
        detector = detector or ("parallel", "flat", "arc")[seed % 3]
        degrees = degrees or (180 if detector == "parallel" and seed % 2 else 360)
        cells, views = cells or int(rng.integers(96, 160)), int(rng.integers(50, 100))
        fan = {} if detector == "parallel" else {"source_to_center": 200, "source_to_detector": 400}
        geometry = odl_caol.ScanGeometry(
            detector,
            angles=np.radians(rng.uniform(0, 360) + np.arange(views) * degrees / views),
            cells=cells,
            detector_pitch=(2 if fan else 1) * 2 * RADIUS / cells,
            detector_offset=rng.uniform(-2, 2) if offset is None else offset,
            detector_reversed=bool(seed % 5 == 0),
            **fan,
        )
        reach, value = size * RADIUS, rng.uniform(1, 2.5) / (2 * size * RADIUS)

        def point(within):
            return reach * within * rng.random() ** 0.5 * np.exp(2j * np.pi * rng.random())

        ellipses = [(value, point(0.06), reach * rng.uniform(0.7, 0.94, 2), rng.uniform(0, 3))]
        for contrast in rng.uniform(-0.3, 1, 6):
            ellipses.append(
                (
                    value * contrast,
                    point(0.45),
                    reach * rng.uniform(0.04, 0.2, 2),
                    rng.uniform(0, 3),
                )
            )
        return cls(ellipses, geometry, 10 ** rng.uniform(3.7, 5.3), seed)

    @cached_property
    def sinogram(self):
        total, geometry = 0, self.geometry
        for shift in (-1 / 3, 0, 1 / 3):
            rays = replace(geometry, detector_offset=geometry.detector_offset + shift)
            normals = geometry.angles[:, None] - rays.fan_angles
            for value, centre, (wide, high), turn in self.ellipses:
                reach = (wide * np.cos(normals - turn)) ** 2 + (high * np.sin(normals - turn)) ** 2
                distances = rays.ray_distances - (centre * np.exp(-1j * normals)).real
                total += 2 * value * wide * high / reach * np.sqrt((reach - distances**2).clip(0))
        return total / 3

    def counts(self, gain=1.0):
        means = self.photons * gain * np.exp(-self.sinogram)
        return np.random.default_rng(self.seed).poisson(means).astype(float)

    def scan(self, counts=None, **options):
        options = {"photons": None if "flat" in options else self.photons, **options}
        counts = self.counts() if counts is None else counts
        return odl_caol.Scan.from_counts(counts, self.geometry, **options)

    def error(self, result):
        size = len(result.image)
        axis = (np.arange(3 * size) - (3 * size - 1) / 2) * result.pixel_size / 3
        truth = 0
        for value, centre, (wide, high), turn in self.ellipses:
            local = (axis - 1j * axis[:, None] - centre) * np.exp(-1j * turn)
            truth += value * (np.hypot(local.real / wide, local.imag / high) < 1)
        return odl_caol.compare(result, truth, 0.9 * RADIUS / result.pixel_size).relative_error


def reconstructed(make_scan, **settings):
    """Return the result, and all that was said on the way to it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = odl_caol.reconstruct(make_scan(), **settings)
    return result, " | ".join(str(one.message) for one in caught)


def _inner_cells(case, rng, count):
    """Return cells behind the object, but not at the axis, where a wire would look the same."""
    distances = np.abs(case.geometry.ray_distances)
    return rng.choice(np.flatnonzero((distances > 3) & (distances < 0.7 * RADIUS)), count, False)


def weak_cells(case, rng):
    gain = np.ones(case.geometry.cells)
    gain[_inner_cells(case, rng, 3)] += rng.choice([-1, 1], 3) * rng.uniform(0.04, 0.3, 3)
    return case.scan(case.counts(gain))


def weak_band(case, rng):
    gain, (first,) = np.ones(case.geometry.cells), _inner_cells(case, rng, 1)
    gain[first : first + rng.integers(2, 6)] = rng.uniform(0.8, 0.95)
    return case.scan(case.counts(gain))


def uneven_gain(case, rng):
    return case.scan(case.counts(rng.normal(1, rng.uniform(0.005, 0.03), case.geometry.cells)))


def zingers(case, rng):
    counts = case.counts()
    rays = rng.choice(counts.size, rng.integers(3, 30), replace=False)
    counts.flat[rays] += case.photons * rng.uniform(0.3, 5, len(rays))
    return case.scan(counts)


def failing_cell(case, rng):
    counts, views = case.counts(), case.geometry.views
    first = rng.integers(views // 2)
    failing = np.s_[first : first + int(views * rng.uniform(0.1, 0.45)), _inner_cells(case, rng, 1)]
    counts[failing] *= rng.choice([0.05, 0.5, 2.0])
    return case.scan(counts)


def wrong_air(case, rng):
    return case.scan(case.counts(rng.choice([0.5, 0.9, 0.97, 1.05, 1.2, 1.6])))


def drifting_air(case, rng):
    views = np.linspace(0, 1, case.geometry.views)[:, None]
    flicker = rng.normal(0, rng.choice([0, 0.03]), views.shape)
    return case.scan(case.counts(1 - rng.uniform(0.03, 0.3) * views + flicker))


def unknown_air(case, rng):
    return case.scan(case.counts() * rng.uniform(0.01, 3), photons="auto")


def camera_gain(case, rng):
    gain = rng.choice([0.02, 0.1, 10, 100])
    return case.scan(case.counts() * gain, photons=case.photons * gain)


def mask_as_weights(case, rng):
    mask = np.ones(case.sinogram.shape)
    mask[:, rng.integers(case.geometry.cells)] = 0
    return odl_caol.Scan(np.log(case.photons / case.counts()), case.geometry, weights=mask)


def flats_among_views(case, rng):
    counts = case.counts()
    counts[:2] = rng.poisson(case.photons, counts[:2].shape)
    return case.scan(counts)


DEFECTS = [
    weak_cells, weak_band, uneven_gain, zingers, failing_cell, wrong_air, drifting_air,
    unknown_air, camera_gain, mask_as_weights, flats_among_views,
]  # fmt: skip
