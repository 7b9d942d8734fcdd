"""Several scans of one object, at other energies or moments, with their truth."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from random_objects import SOLIDS, Solid, ball, circles, rod
from random_scans import RandomScan

import odl_caol

# Those whose parts can be of different materials.
MIXED = ("body", "rods", "grains", "fibres", "battery", "lattice", "pipe", "beads")
Channels = list[list[Solid]]


def energies(rng: Generator, name: str, count: int = 3) -> Channels:
    """Return an object at some energies. Each part's attenuation falls at a rate of its own."""
    solids = SOLIDS[name](rng)
    # A hole or a rarer part is of the material around it, so that no value turns negative.
    rates = [
        rng.uniform(0.1, 0.9) if index and one.value > 0 else 0.3
        for index, one in enumerate(solids)
    ]
    if name in ("battery", "pipe"):
        rates = [0.6, 0.6, *[0.3] * (len(solids) - 2)]
    return [
        [
            replace(one, value=one.value * np.exp(-rate * step))
            for one, rate in zip(solids, rates, strict=True)
        ]
        for step in np.linspace(0, 1, count)
    ]


def growing_foam(rng: Generator, count: int = 8, growth: float = 0.25) -> Channels:
    """Return a foam whose bubbles grow, each by up to twice the share ``growth``."""
    bubbles = circles(rng, 50, (0.05, 0.14), 0.78)
    starts = 1 / (1 + growth * rng.uniform(0, 2, len(bubbles)))
    return [
        [rod(1, 0, 0, 0.82)]
        + [
            ball(-1, x, y, radius * (start + time * (1 - start)))
            for (x, y, radius), start in zip(bubbles, starts, strict=True)
        ]
        for time in np.linspace(0, 1, count)
    ]


@dataclass(frozen=True)
class Series:
    """Scans like ``model``. Their views follow each other by the golden angle, unless ``alike``."""

    channels: Channels
    model: RandomScan
    alike: bool = False

    @classmethod
    def of(
        cls,
        make: Callable[[Generator], Channels],
        seed: int,
        views: int,
        photons: float = 1e4,
        cells: int = 128,
        beam: str = "parallel",
    ) -> "Series":
        model = RandomScan("", beam, cells, views, "golden", photons, 2.0, 0.0, 3.0, seed)
        return cls(make(np.random.default_rng(seed)), model)

    def scanned(self) -> tuple[list[odl_caol.Scan], np.ndarray]:
        """Return the scans, and the true images in 1/mm."""
        model, rng = self.model, np.random.default_rng(self.model.seed)
        radius = model.cells / 2 * np.cos(model.half_fan)
        scans, truths, scale = [], [], None
        for number, solids in enumerate(self.channels):
            own = replace(model, first_view=0 if self.alike else number * model.views)
            rays, truth = own.of_solids([one.scaled(radius) for one in solids])
            scale = scale or model.peak / rays.max()
            counts = rng.poisson(model.photons * np.exp(-scale * rays)).astype(float)
            image = {"image_shape": model.cells, "pixel_size": 1.0}
            image |= {"image_slices": model.rows} if model.beam == "cone" else {}
            counts, truth = (one if model.beam == "cone" else one[0] for one in (counts, truth))
            with warnings.catch_warnings(action="ignore", category=odl_caol.ScanWarning):
                scans.append(
                    odl_caol.Scan.from_counts(counts, own.geometry, photons=model.photons, **image)
                )
            truths.append(scale * truth)
        return scans, np.array(truths)
