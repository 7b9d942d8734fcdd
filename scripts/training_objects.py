"""Small scans for task-driven training: cut-outs of real slices, and generated objects.

A small scan poses the same local problem as a large one if it has as many views a pixel of width,
and as much information a pixel. So a training step costs a twentieth, and sees other objects.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import scipy.linalg
import scipy.ndimage

import odl_caol
from odl_caol import Scan, datasets

WATER = 0.02
SIZE, VOLUME_SIZE, SLICES = 64, 40, 8
VOLUME_KINDS = ("xcat", "sharp", "neck", "xcat", "sharp", "neck", "blurred")
XCAT_ASPECT, NECK_ASPECT = (
    datasets.XCAT_SLICE_SPACING / datasets.XCAT_PIXEL_SIZE,
    1.5 / 0.515625,
)  # slices over pixels
KINDS = (
    "neck",
    "sharp",
    "abdomen",
    "neck",
    "xcat",
    "asphalt",
    "neck",
    "sharp",
    "abdomen",
    "blurred",
)
# Ranges of a pixel's information, as in `DataScales`, and how often each is drawn.
DOSES, DOSE_SHARES = [(0.03, 3), (3, 30), (30, 300), (300, 3000)], [0.14, 0.19, 0.57, 0.1]
HARSH_SHARES = [0.1, 0.17, 0.48, 0.25]
USUAL_SHARE, FLAWED_DOSES = 0.55, (0.3, 1000)
FLAWED_KINDS = ("vessel", "sharp", "vessel", "asphalt", "vessel", "neck", "sharp", "abdomen")
WIDEST_SHARES = 0.4, 0.2  # of usual and of flawed scans
COUNTED_KINDS = (
    "assembly",
    "assembly",
    "sharp",
    "assembly",
    "assembly",
    "asphalt",
    "assembly",
    "vessel",
)
COUNTED_DOSES, FEWEST_PHOTONS, NOISELESS_SHARE = (0.15, 5000), 50, 0.15
# The other slices are for choosing parameters.
NECK_SLICES = (*range(0, 9), *range(18, 36), *range(42, 50), *range(56, 63))
ABDOMEN_SLICES = (0, 2, 3, 4, 6, 8, 13, 16)


@cache
def _slices(kind: str) -> list[np.ndarray]:
    if kind == "asphalt":
        return [datasets.material_slice("asphalt") * (WATER / 60)]
    if kind == "xcat":
        return list(datasets.xcat_training_slices(12).pixels)
    indices = NECK_SLICES if kind == "neck" else ABDOMEN_SLICES
    return [one.pixels.clip(0) for one in datasets.clinical_slices(kind, indices)]


def _cutout(slab: np.ndarray, size: int, zoom: float, rng: np.random.Generator) -> np.ndarray:
    """Return a turned piece of some slices, from where they have detail, ``zoom`` pixels to one."""
    image = slab[len(slab) // 2]
    detail = np.abs(image - scipy.ndimage.uniform_filter(image, 5))[::8, ::8]
    chances = scipy.ndimage.uniform_filter(detail * (image[::8, ::8] > 0.1 * WATER), 5).clip(0)
    margin = min(math.ceil(size * zoom / 18), len(chances) // 3)
    chances = np.pad(chances[margin:-margin, margin:-margin], margin).astype(np.float64)
    place = rng.choice(chances.size, p=chances.ravel() / chances.sum())
    centre, turn = 8 * np.array(np.unravel_index(place, chances.shape)), rng.uniform(0, 2 * np.pi)
    matrix = zoom * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    shift = centre - matrix @ np.full(2, (size - 1) / 2)
    pieces = [
        scipy.ndimage.affine_transform(one, matrix, shift, (size, size), mode="mirror")
        for one in slab
    ]
    return np.clip(pieces, 0, None)


def _any_slice(kind: str, rng: np.random.Generator) -> np.ndarray:
    return _slices(kind)[int(len(_slices(kind)) * rng.random() ** 1.5)][None]


def _contrast(rng: np.random.Generator) -> float:
    return rng.choice([rng.uniform(0, 0.4), rng.normal(1, 0.07), rng.uniform(1.1, 2)])


def _shapes(size: int, rng: np.random.Generator) -> np.ndarray:
    """Return ellipses, boxes and walls of all angles and contrasts, in an ellipse."""
    axis = np.linspace(-1, 1, size)
    plane = axis + 1j * axis[:, None]
    image = np.full((size, size), WATER)

    def distance(centre: complex, radius: float, power: float) -> np.ndarray:
        local = (plane - centre) * np.exp(2j * np.pi * rng.random())
        local *= 1 + 0.1 * rng.random() * np.cos(3 * np.angle(local))
        narrow = radius * rng.uniform(0.35, 1)
        return (abs(local.real / radius) ** power + abs(local.imag / narrow) ** power) ** (
            1 / power
        )

    for radius in np.sort(np.exp(rng.uniform(np.log(0.015), np.log(0.6), rng.integers(6, 30))))[
        ::-1
    ]:
        centre = 0.8 * rng.random() ** 0.5 * np.exp(2j * np.pi * rng.random())
        within = distance(centre, radius, rng.choice([2, 2, 2, 12]))
        image[within < 1] = WATER * _contrast(rng)
        if rng.random() < 0.3:
            image[within < 1 - rng.uniform(0.02, 0.08) / radius] = WATER * rng.uniform(0.8, 1.3)
    return image * (abs(plane) < 0.93 - 0.1 * np.cos(np.angle(plane) + rng.uniform(0, 3)) ** 2)


def _faded(image: np.ndarray) -> np.ndarray:
    """Return a disc of the image that fades into air, so that its rim adds no edge."""
    axis = np.linspace(-1, 1, image.shape[-1])
    ramp = ((0.97 - np.hypot(axis, axis[:, None])) / 0.15).clip(0, 1)
    return image * np.sin(np.pi / 2 * ramp) ** 2


def picture(kind: str, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return an object in 1/mm. Sharp ones come on a grid two or four times finer."""
    if kind in ("sharp", "blurred"):
        blur = 4 * rng.uniform(0.4, 1.2) * (kind == "blurred")
        return scipy.ndimage.gaussian_filter(_shapes(4 * size, rng), blur)
    zooms = {"neck": (1.1, 1.7), "abdomen": (0.7, 1.0), "asphalt": (1.0, 2.0), "xcat": (0.8, 1.3)}
    zoom = rng.uniform(*zooms[kind])
    return _faded(_cutout(_any_slice(kind, rng), size * (1 + (kind == "xcat")), zoom, rng))[0]


@cache
def _volumes(kind: str) -> list[np.ndarray]:
    if kind == "neck":
        return [
            np.array(
                [one.pixels.clip(0) for one in datasets.clinical_slices("neck", range(18, 32))]
            )
        ]
    return np.split(datasets.xcat_training_slices(35).pixels, [17])


def _ellipsoids(shape: tuple[int, ...], aspect: float, rng: np.random.Generator) -> np.ndarray:
    """Return a slab through ellipsoids, boxes and shells at all angles, in a leaning cylinder."""
    axes = [(np.arange(n) - (n - 1) / 2) * 2 / shape[-1] for n in shape]
    places = np.stack(np.meshgrid(aspect * axes[0], *axes[1:], indexing="ij"), -1).astype("f4")
    volume = np.full(shape, WATER)
    for radius in np.sort(np.exp(rng.uniform(np.log(0.04), np.log(0.7), rng.integers(5, 25))))[
        ::-1
    ]:
        centre = rng.uniform(-0.6, 0.6, 3) * [places[-1, 0, 0, 0] + radius, 1, 1]
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0] / rng.uniform(0.3, 1.5, 3) / radius
        within = np.linalg.norm((places - centre) @ turn, rng.choice([2, 2, 2, np.inf]), axis=-1)
        volume[within < 1] = WATER * _contrast(rng)
        if rng.random() < 0.25:
            volume[within < 1 - rng.uniform(0.04, 0.12) / radius] = WATER * rng.uniform(0.8, 1.3)
    lean = rng.normal(0, 0.12, 2) * places[..., :1]
    return volume * (np.linalg.norm((places[..., 1:] - lean) / [0.8, 0.88], axis=-1) < 1)


def volume(kind: str, size: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Return a slab in 1/mm, maybe finer within its slices, and their thickness in pixels."""
    if kind in ("sharp", "blurred"):
        aspect = float(np.exp(rng.choice([0, rng.uniform(-0.7, 1)])))
        fine = _ellipsoids((3 * SLICES, 3 * size, 3 * size), aspect, rng)
        blur = 3 * rng.uniform(0.4, 1.0) * (kind == "blurred")
        fine = scipy.ndimage.gaussian_filter(fine, [blur / aspect, blur, blur])
        return fine.reshape(SLICES, 3, *fine.shape[1:]).mean(axis=1), aspect
    whole = _volumes(kind)[rng.integers(len(_volumes(kind)))]
    first = rng.integers(len(whole) - SLICES + 1)
    slab = whole[first : first + SLICES]
    if kind == "xcat":
        zoom = rng.uniform(0.7, 1.3)
        return _faded(_cutout(slab, 2 * size, zoom, rng)), XCAT_ASPECT / 2 / zoom
    zoom = rng.uniform(1.1, 2.4)
    slab = scipy.ndimage.gaussian_filter(slab, [0, 0.25 * zoom, 0.25 * zoom])
    return _faded(_cutout(slab, size, zoom, rng)), NECK_ASPECT / zoom


def small_scan(
    image: np.ndarray,
    size: int,
    information: float,
    rng: np.random.Generator,
    aspect: float | None = None,
    thickest: float = 3.0,
    widest: float = 0.0,
) -> tuple[Scan, np.ndarray]:
    """Return a scan of a picture or a slab for pixels of 1 mm, and the truth on that grid."""
    sampling = rng.choice([rng.uniform(-1.6, -0.9), rng.uniform(-1.4, 0.7)], p=[0.65, 0.35])
    views, pitch = round(0.93 * size * np.exp(sampling)), rng.uniform(0.6, 1.0)
    geometry = odl_caol.ScanGeometry(
        "parallel",
        angles=np.pi * (np.arange(views) + rng.uniform(0, 0.6, views) + rng.random()) / views,
        cells=math.ceil(1.1 * size / pitch),
        detector_pitch=pitch,
        detector_offset=rng.uniform(-0.5, 0.5),
    )
    fine = image.shape[-1]
    clean = odl_caol.line_integrals(image, size / fine, geometry, refine=fine == size)
    # The weights vary as they would behind a larger object, with line integrals up to `thickest`.
    weights = np.exp(-rng.uniform(1, thickest) * clean / clean.max())
    if widest:  # and from view to view, as behind a wide one
        width = rng.uniform(0, widest) * np.cos(geometry.angles - rng.uniform(0, np.pi)) ** 2
        weights *= np.exp(-width[:, None] * clean / clean.max())
    typical = np.average(np.sqrt(weights), weights=clean) ** 2
    weights *= information * pitch / (views * typical * WATER**2)
    noisy = clean + rng.standard_normal(clean.shape) / np.sqrt(weights)
    scan = Scan(
        noisy, geometry, weights=weights, image_shape=size, pixel_size=1.0, row_pitch=aspect
    )
    return scan, odl_caol.match_grid(image, (*image.shape[:-2], size, size))


def _vessel(size: int, rng: np.random.Generator) -> np.ndarray:
    """Return a few even discs, some of them of metal, and mostly a thin wall around them."""
    axis = np.linspace(-1, 1, size)
    plane = axis + 1j * axis[:, None]

    def distances(from_centre: float) -> np.ndarray:
        return abs(plane - from_centre * np.exp(2j * np.pi * rng.random()))

    depth = rng.uniform(0.75, 0.9) - distances(rng.choice([0, 0.04]))
    image = WATER * ((depth > 0) & (depth < rng.choice([1, *rng.uniform(0.04, 0.14, 2)])))
    for radius in rng.uniform(0.04, 0.3, rng.integers(1, 6)):
        density = (3, 8) if radius < 0.1 and rng.random() < 0.5 else (0.2, 1.7)
        image[distances(rng.uniform(0, 0.5)) < radius] = WATER * rng.uniform(*density)
    return image


def _assembly(shape: tuple[int, ...], aspect: float, rng: np.random.Generator) -> np.ndarray:
    """Return a picture or a slab of sheets, shells, pegs or metal, in air or in a light body."""
    axes = [(np.arange(n) - (n - 1) / 2) * 2 / shape[-1] for n in shape]
    axes[0] *= aspect if len(shape) == 3 else 1
    places = np.stack(np.meshgrid(*axes, indexing="ij"), -1).astype("f4")
    from_axis, kind = np.linalg.norm(places[..., -2:], axis=-1), rng.integers(4)
    is_metal, is_upright = kind == 3, rng.random() < 0.5
    ground = 1.0 if is_metal else rng.choice([0, 0, 0, rng.uniform(0.1, 1)])
    image = ground * (from_axis < rng.uniform(0.7, 0.88))
    size = np.exp(rng.uniform(np.log(0.04), np.log(0.25)))
    for _ in range(min(round(0.2 / size**2), 50) if kind == 2 else rng.integers(1, 7)):
        turn = np.linalg.qr(rng.normal(size=(len(shape),) * 2))[0]
        if is_upright:
            angle = rng.choice([0, *rng.uniform(0, np.pi, 3)])
            turn = np.eye(len(shape))[:, -2:] @ scipy.linalg.expm([[0, angle], [-angle, 0]])
        centre = rng.uniform(-0.6, 0.6, len(shape)) * places.reshape(-1, len(shape))[-1]
        local, wall = (places - centre / (3 if kind == 1 else 1)) @ turn, rng.uniform(0.012, 0.08)
        if kind == 0:
            bow = rng.choice([0, rng.normal(0, 0.5)]) * local[..., 1] ** 2
            inside = (abs(local[..., 0] - bow) < wall) & (abs(local[..., 1]) < rng.uniform(0.4, 1))
        elif kind == 1:
            radii = np.linalg.norm(local * rng.uniform(1, 1.2, local.shape[-1]), axis=-1)
            inside = abs(radii - rng.uniform(0.15, 0.7)) < 0.7 * wall
        else:
            radii = np.linalg.norm(local, rng.choice([2, 2, np.inf]), axis=-1)
            inside = radii < size * rng.uniform(0.6, 1.1)
        density = np.exp(rng.uniform(1, 2) + 0.04 / size) if is_metal else rng.uniform(0.7, 1.4)
        image[inside & (from_axis < 0.88)] = density + ground
    return WATER * image if image.any() else _assembly(shape, aspect, rng)


def _workpiece(
    kind: str, rng: np.random.Generator, is_volume: bool
) -> tuple[np.ndarray, float | None]:
    """Return a picture or a slab of any kind, and the slab's thickness of a slice in pixels."""
    if not is_volume:
        makers = {
            "vessel": lambda: _vessel(4 * SIZE, rng),
            "assembly": lambda: _assembly((4 * SIZE,) * 2, 1, rng),
        }
        return makers.get(kind, lambda: picture(kind, SIZE, rng))(), None
    if kind not in ("vessel", "assembly"):
        return volume({"asphalt": "sharp", "abdomen": "neck"}.get(kind, kind), VOLUME_SIZE, rng)
    fine = _assembly((3 * SLICES, 3 * VOLUME_SIZE, 3 * VOLUME_SIZE), 1, rng)
    return fine.reshape(SLICES, 3, *fine.shape[1:]).mean(axis=1), 1.0


def _even_views(size: int, sampling: float, rng: np.random.Generator) -> odl_caol.ScanGeometry:
    views = round(size * np.exp(sampling))
    return odl_caol.ScanGeometry(
        "parallel",
        angles=np.pi * np.arange(views) / views,
        cells=size + 6,
        detector_pitch=1.0,
        detector_offset=rng.choice([0, rng.uniform(-0.5, 0.5)]),
    )


def flawed_scan(
    image: np.ndarray, aspect: float | None, information: float, rng: np.random.Generator
) -> tuple[Scan, np.ndarray]:
    """Return a scan as laboratories make them, and its object as the detector blurs it."""
    size = VOLUME_SIZE if aspect else SIZE
    geometry = _even_views(size, rng.uniform(-1.5, 0.7), rng)
    blur, fine, views = rng.choice([0, rng.uniform(0.4, 1.3)]), image.shape[-1], geometry.views
    across_rows = [blur / aspect] if aspect else []
    image = scipy.ndimage.gaussian_filter(image, [*across_rows, *[blur * fine / size] * 2])
    rays = odl_caol.line_integrals(image, size / fine, geometry, refine=fine == size)
    thickness = rng.uniform(0.5, 3) / rays.max()
    weights = np.exp(-thickness * rays)
    weights *= information / (views * np.average(np.sqrt(weights), weights=rays) ** 2 * WATER**2)
    spectrum, scatter, jitter = rng.uniform(0, [0.1, 0.005, 0.25]) * (rng.random(3) < 0.3)
    flaws = odl_caol.ScannerFlaws(spectrum=spectrum, scatter=scatter, jitter=jitter)
    # The noise is added apart, since a small scan at a low dose would have too few photons.
    rays = np.log(1e14 / flaws.counts(thickness * rays, 1e14, seed=views)) / thickness
    photons, readout = rng.standard_normal((2, *rays.shape))
    noise = scipy.ndimage.gaussian_filter(photons, [*across_rows, 0, blur])
    noise += readout * rng.uniform(0.03, 0.3) * (blur > 0)
    # Weights that are estimated from the data miss much of the noise that cells share.
    claimed = weights * np.exp(rng.uniform(0, 3) * blur)
    grid = {"image_shape": size, "pixel_size": 1.0, "row_pitch": aspect}
    scan = Scan(rays + noise / np.sqrt(weights), geometry, weights=claimed, **grid)
    return scan, odl_caol.match_grid(image, (*image.shape[:-2], size, size))


def counted_scan(
    image: np.ndarray, aspect: float | None, information: float, rng: np.random.Generator
) -> tuple[Scan, np.ndarray]:
    """Return a flawless scan of Poisson counts, or now and then one without noise or weights."""
    size = VOLUME_SIZE if aspect else SIZE
    geometry = _even_views(size, rng.uniform(-1.7, 0.7 if aspect else 1.2), rng)
    rays = odl_caol.line_integrals(
        image, size / image.shape[-1], geometry, refine=image.shape[-1] == size
    )
    dose = information / geometry.views / WATER**2
    scale = min(rng.uniform(0.3, 5) / rays.max(), math.sqrt(dose / FEWEST_PHOTONS))
    photons = dose / (scale * np.average(np.exp(-scale * rays / 2), weights=rays)) ** 2
    truth = scale * odl_caol.match_grid(image, (*image.shape[:-2], size, size))
    grid = {"image_shape": size, "pixel_size": 1.0, "row_pitch": aspect}
    if rng.random() < NOISELESS_SHARE:
        return Scan(scale * rays, geometry, **grid), truth
    counts = rng.poisson(photons * np.exp(-scale * rays)).clip(1)
    return Scan.from_counts(counts, geometry, photons=photons, **grid), truth


def _scans_of(
    make: Callable,
    kinds: tuple[str, ...],
    doses: tuple[float, float],
    rng: np.random.Generator,
    volumes: bool,
) -> Iterator[tuple[Scan, np.ndarray]]:
    for kind in itertools.cycle(kinds):
        yield make(*_workpiece(kind, rng, volumes), np.exp(rng.uniform(*np.log(doses))), rng)


def wide_pairs(count: int, seed: int) -> list[tuple[Scan, np.ndarray]]:
    """Return harsh `training_pairs`, mixed with flawed scans."""
    pairs = training_pairs(round(USUAL_SHARE * count), seed, harsh=True)
    rng = np.random.default_rng([seed, 1])
    flawed = _scans_of(flawed_scan, FLAWED_KINDS, FLAWED_DOSES, rng, False)
    pairs += itertools.islice(flawed, count - len(pairs))
    return [pairs[index] for index in rng.permutation(count)]


def widest_pairs(count: int, seed: int, volumes: bool = False) -> list[tuple[Scan, np.ndarray]]:
    """Return harsh `training_pairs`, flawed scans, and counts of thin walls, metal and texture."""
    usual, flawed = (round(share * count) for share in WIDEST_SHARES)
    pairs, rng = training_pairs(usual, seed, volumes, harsh=True), np.random.default_rng([seed, 1])
    pairs += itertools.islice(
        _scans_of(flawed_scan, FLAWED_KINDS, FLAWED_DOSES, rng, volumes), flawed
    )
    counted = _scans_of(counted_scan, COUNTED_KINDS, COUNTED_DOSES, rng, volumes)
    pairs += itertools.islice(counted, count - len(pairs))
    return [pairs[index] for index in rng.permutation(count)]


def training_pairs(
    count: int, seed: int, volumes: bool = False, harsh: bool = False
) -> list[tuple[Scan, np.ndarray]]:
    """Return scans of all kinds of object, most of them at a usual dose.

    ``harsh`` ones have more high doses, weights that vary more, and edges with small stairs.
    """
    rng, pairs, shares = np.random.default_rng(seed), [], HARSH_SHARES if harsh else DOSE_SHARES
    for index, dose in enumerate(np.log(DOSES)[rng.choice(len(DOSES), count, p=shares)]):
        information, kind = np.exp(rng.uniform(*dose)), KINDS[index % len(KINDS)]
        if volumes:  # the neighbours' rays count too, so a usual dose is lower
            slab, aspect = volume(VOLUME_KINDS[index % len(VOLUME_KINDS)], VOLUME_SIZE, rng)
            shadows = {"thickest": 5.0, "widest": 5.0} if harsh else {}
            pairs.append(small_scan(slab, VOLUME_SIZE, information / 2, rng, aspect, **shadows))
        elif harsh:
            image = _shapes(2 * SIZE, rng) if index % len(KINDS) == 1 else picture(kind, SIZE, rng)
            information *= 3 if information > 1000 else 1
            pairs.append(small_scan(image, SIZE, information, rng, thickest=6.0))
        else:
            pairs.append(small_scan(picture(kind, SIZE, rng), SIZE, information, rng))
    return pairs
