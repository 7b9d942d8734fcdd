"""Random objects in a field of radius 1, with exact line integrals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import scipy.ndimage
from numpy.random import Generator

import odl_caol
from odl_caol import datasets

TALL = 1e3  # the half height of a cylinder
Vector = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Solid:
    """An ``"ellipsoid"``, a ``"box"`` or a Gaussian ``"cloud"``, turned about the z axis."""

    value: float
    centre: tuple[float, float, float]
    half_axes: tuple[float, float, float]
    turn: float = 0.0
    form: str = "ellipsoid"

    def scaled(self, factor: float) -> "Solid":
        centre, half_axes = factor * np.array([self.centre, self.half_axes])
        return replace(self, centre=tuple(centre), half_axes=tuple(half_axes))

    def _local(self, vector: Vector, origin: tuple[float, ...] = (0, 0, 0)) -> Vector:
        x, y, z = (part - start for part, start in zip(vector, origin, strict=True))
        cos, sin = np.cos(self.turn), np.sin(self.turn)
        a, b, c = self.half_axes
        return (x * cos + y * sin) / a, (y * cos - x * sin) / b, z / c

    def values_at(self, points: Vector) -> np.ndarray:
        x, y, z = self._local(points, self.centre)
        if self.form == "box":
            return self.value * ((abs(x) < 1) & (abs(y) < 1) & (abs(z) < 1))
        squares = x**2 + y**2 + z**2
        return self.value * (np.exp(-squares) if self.form == "cloud" else squares < 1)

    def integrals(self, points: Vector, directions: Vector) -> np.ndarray:
        """Return those along the lines through some points, whose directions have unit length."""
        pairs = list(zip(self._local(points, self.centre), self._local(directions), strict=True))
        if self.form == "box":
            entry, leaving = -np.inf, np.inf
            for point, way in pairs:
                way = np.where(abs(way) < 1e-12, 1e-12, way)
                entry = np.maximum(entry, -point / way - 1 / abs(way))
                leaving = np.minimum(leaving, -point / way + 1 / abs(way))
            return self.value * (leaving - entry).clip(0)
        speed = sum(way**2 for _, way in pairs)
        along = sum(point * way for point, way in pairs)
        nearest = sum(point**2 for point, _ in pairs) - along**2 / speed
        if self.form == "cloud":
            return self.value * np.exp(-nearest) * np.sqrt(np.pi / speed)
        return 2 * self.value * np.sqrt((1 - nearest).clip(0) / speed)


def ball(value: float, x: float, y: float, radius: float) -> Solid:
    return Solid(value, (x, y, 0), (radius, radius, radius))


def rod(value: float, x: float, y: float, radius: float) -> Solid:
    return Solid(value, (x, y, 0), (radius, radius, TALL))


def bar(value: float, x: float, y: float, length: float, width: float, turn: float) -> Solid:
    return Solid(value, (x, y, 0), (length, width, TALL), turn, "box")


def _polar(radius: float, angle: float) -> tuple[float, float]:
    return radius * np.cos(angle), radius * np.sin(angle)


def circles(
    rng: Generator, count: int, radii: tuple[float, float], reach: float
) -> list[tuple[float, float, float]]:
    """Return up to ``count`` circles ``(x, y, radius)`` that do not touch."""
    circles: list[tuple[float, float, float]] = []
    for radius in rng.uniform(*radii, 20 * count):
        x, y = rng.uniform(-reach, reach, 2)
        gaps = [np.hypot(x - a, y - b) - radius - other for a, b, other in circles]
        if np.hypot(x, y) + radius < reach and min(gaps, default=1) > 0.01:
            circles.append((x, y, radius))
    return circles[:count]


def body(
    rng: Generator, radius: float = 0.8, at: tuple[float, float] = (0, 0), contrast: float = 0.6
) -> list[Solid]:
    outline = (radius, radius * rng.uniform(0.7, 1), radius)
    solids = [Solid(1, (*at, 0), outline, rng.uniform(0, np.pi))]
    for angle in rng.uniform(0, 6) + 1.25 * np.arange(5):
        x, y = np.add(at, _polar(0.42 * radius, angle))
        half_axes = tuple(radius * rng.uniform(0.06, 0.2, 3))
        solids.append(Solid(contrast * rng.uniform(-1, 1), (x, y, 0), half_axes, rng.uniform(0, 3)))
    return solids


def rods(rng: Generator) -> list[Solid]:
    value = rng.uniform(3, 8)
    dense = [rod(value, *one) for one in circles(rng, 4, (0.04, 0.18), 0.7)]
    return [rod(1, 0.02, -0.03, 0.84), *dense]


def lattice(rng: Generator) -> list[Solid]:
    step = rng.uniform(0.14, 0.26)
    places = step * (np.arange(-6, 7) + rng.choice([0, 0.23, 0.5]))
    pins = [rod(1, x, y, 0.3 * step) for x in places for y in places if np.hypot(x, y) < 0.72]
    return [rod(rng.choice([0, 0.3]), 0, 0, 0.85), *pins]


def fibres(rng: Generator) -> list[Solid]:
    strands = [rod(1, *one) for one in circles(rng, 60, (0.025, 0.04), 0.72)]
    return [rod(1, 0.03, -0.02, 0.8), *strands]


def foam(rng: Generator) -> list[Solid]:
    count, radii = (12, (0.12, 0.2)) if rng.random() < 0.3 else (50, (0.05, 0.14))
    return [rod(1, 0, 0, 0.82), *(ball(-1, *one) for one in circles(rng, count, radii, 0.78))]


def battery(rng: Generator) -> list[Solid]:
    at = rng.choice([0, 0.15, 1]) * rng.uniform(-0.08, 0.08, 2)
    radii = np.linspace(0.72, 0.12, 2 * rng.integers(3, 7))
    windings = [rod(0.7 * (-1) ** index, *at, radius) for index, radius in enumerate(radii)]
    return [rod(3, *at, 0.82), rod(-2.5, *at, 0.78), *windings]


def beads(rng: Generator) -> list[Solid]:
    value = rng.uniform(5, 20)
    return body(rng) + [ball(value, *one) for one in circles(rng, 5, (0.02, 0.05), 0.5)]


def concentric(rng: Generator) -> list[Solid]:
    radius = rng.uniform(0.5, 0.9)
    core = rod(rng.choice([-1, -0.5, 0, 1]), 0, 0, radius * rng.uniform(0.3, 0.92))
    return [rod(1, 0, 0, radius), core]


def plates(rng: Generator) -> list[Solid]:
    turn, thickness = rng.choice([0, rng.uniform(0, np.pi)]), rng.uniform(0.02, 0.06)
    places = rng.uniform(-0.1, 0.1) + 0.2 * np.arange(rng.integers(1, 4))
    return [
        Solid(1, (*_polar(place, turn + np.pi / 2), 0), (0.75, thickness, 0.6), turn)
        for place in places
    ]


def pipe(rng: Generator) -> list[Solid]:
    at, radius, wall = rng.uniform(-0.1, 0.1, 2), rng.uniform(0.5, 0.8), rng.uniform(0.015, 0.06)
    inside = [rod(rng.uniform(0.1, 0.6), *one) for one in circles(rng, 2, (0.08, 0.2), 0.33)]
    return [rod(1, *at, radius), rod(-1, *at, radius - wall), *inside]


def machined(rng: Generator) -> list[Solid]:
    turn = rng.choice([0, rng.uniform(0, np.pi)])
    solids = [bar(1, 0.02, 0.01, *rng.uniform(0.5, 0.65, 2), turn)]
    for x, y, radius in circles(rng, 7, (0.04, 0.16), 0.48):
        slot = bar(-1, x, y, 0.9 * radius, radius * rng.uniform(0.1, 0.4), turn)
        solids.append(slot if rng.random() < 0.5 else rod(-1, x, y, radius))
    return solids


def ribs(rng: Generator) -> list[Solid]:
    turn, wall = rng.uniform(0, np.pi), rng.uniform(0.008, 0.025)
    places = np.linspace(-0.6, 0.6, rng.integers(2, 7))
    return [
        bar(1, *_polar(place, way + np.pi / 2), 0.6, wall, way)
        for way in (turn, turn + np.pi / 2)
        for place in places
    ]


def grains(rng: Generator) -> list[Solid]:
    return [
        Solid(
            rng.uniform(0.6, 2),
            (x, y, rng.uniform(-0.03, 0.03)),
            tuple(radius * rng.uniform(0.5, 0.8, 3)),
            rng.uniform(0, np.pi),
            rng.choice(["box", "ellipsoid"]),
        )
        for x, y, radius in circles(rng, 40, (0.05, 0.17), 0.88)
    ]


def clouds(rng: Generator) -> list[Solid]:
    puffs = [
        Solid(rng.uniform(0.3, 1.5), (x, y, 0), tuple(rng.uniform(0.05, 0.2, 3)), form="cloud")
        for x, y in rng.uniform(-0.35, 0.35, (6, 2))
    ]
    return [rod(rng.choice([0, 1]), 0.01, 0.03, 0.85), *puffs]


SOLIDS: dict[str, Callable[[Generator], list[Solid]]] = {
    "rods": rods,
    "body": body,
    "off-centre": lambda rng: body(rng, 0.35, _polar(0.55, rng.uniform(0, 2 * np.pi))),
    "tiny": lambda rng: body(rng, rng.uniform(0.06, 0.15), tuple(rng.uniform(-0.3, 0.3, 2))),
    "filling": lambda rng: body(rng, rng.uniform(0.96, 0.995)),
    "faint": partial(body, contrast=0.02),
    **{
        make.__name__: make
        for make in (lattice, fibres, foam, battery, beads, concentric, plates, pipe)
    },
    **{make.__name__: make for make in (machined, ribs, grains, clouds)},
}
# No shipped bank with laws was trained on these slices, and none of them is test data.
SLICES = {"neck": (10, 12, 14, 16, 38, 52), "abdomen": (5, 10, 11, 18), "scroll": (), "xcist": ()}
SCROLL_AIR = 27_500  # grey levels


@cache
def _slices(name: str) -> list[np.ndarray]:
    if name == "scroll":
        grey = datasets.material_slice(name)[200:1200, 200:1200]
        return [(odl_caol.match_grid(grey, (500, 500)) - SCROLL_AIR).clip(0)]
    if name == "xcist":
        return [datasets.xcist_phantom().pixels]
    return [one.pixels.clip(0) for one in datasets.clinical_slices(name, SLICES[name])]


def cutout(name: str, size: int, rng: Generator) -> np.ndarray:
    """Return a turned disc from a real slice, like a drilled core, on ``size`` pixels a side."""
    image = _slices(name)[rng.integers(len(_slices(name)))]
    filled = np.argwhere(scipy.ndimage.uniform_filter(image, 65) > 0.3 * np.quantile(image, 0.99))
    centre, zoom = filled[rng.integers(len(filled))], rng.uniform(0.4, 0.9)
    cos, sin = _polar(zoom, rng.uniform(0, 2 * np.pi))
    matrix = np.array([[cos, -sin], [sin, cos]])
    shift = centre - matrix @ np.full(2, (size - 1) / 2)
    piece = scipy.ndimage.affine_transform(image, matrix, shift, (size, size), mode="mirror")
    axis = np.linspace(-1, 1, size)
    return piece.clip(0) * ((0.85 - np.hypot(axis, axis[:, None])) * size / 4).clip(0, 1)
