"""Rebuild shipped banks from training data: ``python scripts/build_banks.py NAME...``."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from training_objects import NECK_SLICES, WATER, training_pairs, wide_pairs, widest_pairs

import odl_caol
from odl_caol import FilterBank, datasets
from odl_caol.learning.mixed_descent import with_copies

ROOT = Path(__file__).parents[1]
SHIPPED = ROOT / "odl_caol" / "filters" / "shipped"
ITERATIONS = 300
# Slice and centre. Only the first two slices show much lung.
ABDOMEN_CUTOUTS = [
    (0, (290, 190)), (2, (310, 260)), (0, (290, 330)), (6, (300, 290)),
    (1, (300, 210)), (13, (310, 190)), (0, (270, 260)), (16, (290, 310)),
    (1, (300, 330)), (4, (230, 300)), (0, (300, 150)), (8, (330, 250)),
]  # fmt: skip
XCIST_CUTOUTS = [(470, 260), (480, 430), (400, 590)]
# Views and photons of the scans in turn. First for the error alone, then also for faint detail.
TASK_STAGES = [
    (
        [(60, 3e4), (60, 6e4), (36, 3e4), (60, 5e4), (110, 8e3), (60, 1.5e4), (60, 4e4)],
        {"iterations": 504, "learning_rate": 0.008, "keep_lesions": False},
    ),
    (
        [(60, 3e4), (60, 6e4), (36, 3e4), (60, 5e4), (240, 6e3), (60, 1.5e4), (60, 4e4)],
        {"iterations": 234, "learning_rate": 0.012},
    ),
]
# The filters' size and the counts for `two_layers`.
LAYERS = {"balanced": ((7, 7), 6, 10), "best": ((9, 9), 12, 18), "volume": ((3, 5, 5), 5, 7)}
# Each stage's scans, steps and rate. The last adds the convex term, and `widest_pairs`.
STAGES = [
    {"balanced": (70, 420, 0.012), "best": (70, 420, 0.012), "volume": (49, 392, 0.012)},
    {"balanced": (240, 2160, 0.007), "best": (300, 3000, 0.006), "volume": (140, 1260, 0.007)},
    {"balanced": (200, 1600, 0.003), "best": (200, 1600, 0.003), "volume": (154, 1540, 0.006)},
    {"balanced": (360, 3240, 0.005), "best": (360, 2520, 0.0045)},
    {"balanced": (240, 1680, 0.004), "best": (240, 1680, 0.004)},
    {"balanced": (180, 720, 0.0015), "best": (180, 720, 0.0015)},
    {"balanced": (480, 3360, 0.005), "best": (280, 1400, 0.005), "volume": (200, 1400, 0.006)},
]
# The convex term's first laws, for its weight and its threshold.
CONVEX = [[2.2, 0.8, 0, -0.5, 0, 0.4, 0, 0, 0, 0.3, 0.3], [-2.3, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0.3]]
# Each stage's faint discs, and the share of EP's contrast that they should keep.
LESIONS = [
    *[{"lesions": ((4.0, 13.0), (0.012, 0.05)), "contrast": 1.06}] * 2,
    {"contrast": 1.06},
    *({"lesions": ((2.6, 12.0), (0.012, 0.09)), "contrast": share} for share in (0.96, 0.85, 0.9)),
    {"lesions": ((2.6, 12.0), (0.012, 0.09)), "contrast": 0.93, "steps": 34},
]
NECK = "neck of TCGA-THCA, The Cancer Imaging Archive, CC BY 3.0"
ASPHALT = "asphalt of Quantitative Big Imaging 2021, Apache-2.0"
XCAT = "XCAT (Segars et al. 2008), from PWLS-ULTRA, Apache-2.0"
ABDOMEN = "TCGA-OV, The Cancer Imaging Archive, CC BY 3.0"


def credited(bank: FilterBank, source: str) -> FilterBank:
    return replace(bank, training={**bank.training, "source": source})


def learned(images: np.ndarray, alpha: float, source: str, size: int = 7) -> FilterBank:
    images = images.astype(np.float32)
    result = odl_caol.learn_filters(
        images, (size, size), alpha=alpha, accelerate=True, max_iterations=ITERATIONS
    )
    return credited(result.filters, source)


def phantom(size: int = 7, alpha: float = 1e-4) -> FilterBank:
    slices = datasets.xcat_training_slices(10).pixels
    # Scans come in both orientations.
    slices = np.array([one.T if index % 2 else one for index, one in enumerate(slices)])
    return learned(slices / slices.max(), alpha, f"ten training slices of {XCAT}", size)


def clinical() -> FilterBank:
    slices = np.array([one.pixels for one in datasets.clinical_slices("abdomen", range(0, 20, 2))])
    return learned(slices / (2000 * odl_caol.HU), 2e-5, f"ten abdomen slices of {ABDOMEN}")


def natural() -> FilterBank:
    images = np.concatenate([datasets.natural_images(name) for name in ("fruit", "city")])
    return learned(images, 2.5e-4, "fruit (Zeiler et al. 2010) and city (Heide et al. 2015), MIT")


def cutout(image: np.ndarray, centre: tuple[int, int], size: int) -> np.ndarray:
    """Return a disc of the image that fades into air, so that its rim adds no edge."""
    row, column = (place - size // 2 for place in centre)
    axis = np.linspace(-1, 1, size)
    fade = np.sin(np.pi / 2 * ((0.98 - np.hypot(axis, axis[:, None])) / 0.15).clip(0, 1)) ** 2
    return image[row : row + size, column : column + size] * fade


def task_pairs(scans: list[tuple[int, float]]) -> list[tuple[odl_caol.Scan, np.ndarray]]:
    """Return half-size scans: as sparse and noisy as full ones, at a sixth of the work."""
    abdomen, xcist = datasets.clinical_slices("abdomen"), datasets.xcist_phantom()
    xcat = datasets.xcat_training_slices(4).pixels
    clinical = [
        (cutout(abdomen[index].pixels, centre, 224), 0.75) for index, centre in ABDOMEN_CUTOUTS
    ]
    phantoms = [(image, xcist.pixel_size) for image in xcat[:3]]
    phantoms += [(cutout(xcist.pixels, centre, 448), xcist.pixel_size) for centre in XCIST_CUTOUTS]
    images = [
        one for trio in zip(clinical[::2], phantoms, clinical[1::2], strict=True) for one in trio
    ]
    pairs = []
    for index, (image, pixel_size) in enumerate(images):
        views, photons = scans[index % len(scans)]
        image = np.rot90(image.T if index % 8 > 3 else image, index)
        geometry = replace(odl_caol.scanner_geometry(views=views), cells=400)
        pairs.append(
            (odl_caol.simulate_scan(image, pixel_size, geometry, photons, seed=index), image)
        )
    return pairs


def task() -> FilterBank:
    slices = datasets.xcat_training_slices(10).pixels.astype(np.float32)
    small = odl_caol.learn_filters(
        slices / slices.max(),
        (5, 5),
        alpha=2e-4,
        accelerate=True,
        max_iterations=100,
        fixed="constant",
    ).filters
    # Room to grow: on the finer grid, 5 x 5 spans little more than 3 pixels.
    start = replace(small, kernels=np.pad(small.kernels, [(0, 0), (1, 1), (1, 1)]))
    bank = start
    for stage, (scans, options) in enumerate(TASK_STAGES):
        bank = odl_caol.train_on_scans(
            task_pairs(scans),
            bank,
            steps=54,
            validation=(),
            checkpoint=ROOT / "results" / f"task_bank_{stage}.checkpoint",
            callback=lambda done, loss: print(f"{done} loss {loss:.4f}", flush=True),
            **options,
        ).filters
    return credited(bank, f"training slices of {XCAT}; XCIST (GE), BSD-3; abdomen of {ABDOMEN}")


def caol_start(shape: tuple[int, ...]) -> FilterBank:
    """Return 5 x 5 or 3 x 3 x 3 CAOL filters, but for the constant one, set in the shape."""
    xcat = datasets.xcat_training_slices(4 if len(shape) == 2 else 35).pixels
    if len(shape) == 2:
        images = [one.pixels for one in datasets.clinical_slices("neck", NECK_SLICES[:24:6])]
        images, small = [*images, *xcat], (5, 5)
    else:
        images, small = [odl_caol.match_grid(xcat[:17], (17, 210, 210))], (3, 3, 3)
    options = {"alpha": 2e-4, "accelerate": True, "max_iterations": 60, "fixed": "constant"}
    bank = odl_caol.learn_filters(
        [(one / WATER).astype("f4") for one in images], small, **options
    ).filters
    margins = [(0, 0), *(((size - own) // 2,) * 2 for size, own in zip(shape, small, strict=True))]
    return FilterBank(np.pad(bank.kernels[1:], margins), training=bank.training)


def two_layers(shape: tuple[int, ...], count: int, terms: int) -> FilterBank:
    """Return a start of ``4 count`` CAOL filters from low to high frequencies, and ``4 terms``."""
    start, axes = caol_start(shape), tuple(range(1, len(shape) + 1))
    roughness = sum((np.diff(start.kernels, axis=axis) ** 2).sum(axis=axes) for axis in axes)
    filters = start.kernels[np.argsort(roughness)[np.linspace(0, 19, count).round().astype(int)]]
    # Each filter begins with a term of its own; the others are weaker, and have higher thresholds.
    mixing = np.exp(np.random.default_rng(0).normal(-4.5, 0.5, (terms, count, 4)))
    mixing[range(terms), np.arange(terms) % count, 0] = 1
    weights = np.tile([np.log(400 / count), 0.95, 0.1, -0.4, 0.15, 0, 0, 0], (terms, 1))
    thresholds = np.tile([np.log(0.01), -0.25, 0.1, -0.2, -0.1, 0, 0, -0.3], (terms, 1))
    weights[count:, 0] -= 2
    thresholds[count:, 0] += 1.5
    laws = np.vstack([weights, thresholds, [0, -0.3, 0, 0, 0, 0.3, 0, 0]])
    laws = np.pad(laws, [(0, 0), (0, len(shape) - 2)])  # a volume has the slices' thickness too
    return replace(with_copies(filters, mixing, laws), training=start.training)


def trained(name: str, bank: FilterBank, stage: int) -> FilterBank:
    scans, iterations, rate = STAGES[stage][name]
    usual = partial(training_pairs, volumes=name == "volume", harsh=stage == 2)
    pairs = wide_pairs if stage >= 3 else usual
    if stage == len(STAGES) - 1:
        laws = np.pad(bank.laws, [(0, 0), (0, len(CONVEX[0]) - bank.laws.shape[1])])
        bank, pairs = (
            replace(bank, laws=np.vstack([laws, CONVEX])),
            partial(widest_pairs, volumes=name == "volume"),
        )
    return odl_caol.train_on_scans(
        pairs(scans, seed=stage),
        bank,
        iterations,
        learning_rate=rate,
        validation=(),
        checkpoint=ROOT / "results" / f"{name}_bank_{stage}.checkpoint",
        callback=lambda done, loss: print(f"{done} loss {loss:.4f}", flush=True),
        **LESIONS[stage],
    ).filters


def adaptive(name: str) -> FilterBank:
    bank = replace(two_layers(*LAYERS[name]), refinement=1.0)
    for stage, names in enumerate(STAGES):
        bank = trained(name, bank, stage) if name in names else bank
    others = "" if name == "volume" else f"; abdomen of {ABDOMEN}; {ASPHALT}"
    return credited(bank, f"generated objects; training slices of {XCAT}; {NECK}{others}")


BUILDERS = {
    "phantom": phantom,
    "small": lambda: phantom(5, 2e-4),
    "clinical": clinical,
    "natural": natural,
    "task": task,
    **{name: partial(adaptive, name) for name in LAYERS},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=BUILDERS)
    for name in parser.parse_args().names:
        odl_caol.save_filters(SHIPPED / f"{name}.npz", BUILDERS[name]())
        print(f"rebuilt {name}")
