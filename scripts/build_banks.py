"""Rebuild shipped banks from training data: ``python scripts/build_banks.py NAME...``."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage

import odl_caol
from odl_caol import FilterBank, datasets
from odl_caol.ct.parameters import MODEL_ERROR
from odl_caol.ct.pipeline import SlicePipeline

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
# The last stage takes many cheap visits to scans of 128 x 128, a third of the usual width.
SMALL, SMALL_PIXEL_SIZE, SMALL_MODEL_ERROR = 128, 2.6, 0.55 * MODEL_ERROR
SMALL_ABDOMEN_CUTOUTS = [
    (0, (290, 170)), (2, (330, 260)), (0, (310, 340)), (8, (330, 250)), (1, (330, 200)),
    (19, (300, 150)), (0, (230, 250)), (13, (320, 140)), (1, (330, 330)), (4, (330, 260)),
    (0, (350, 240)), (2, (330, 170)), (0, (300, 110)), (4, (170, 300)), (1, (240, 180)),
    (16, (300, 370)), (0, (250, 340)), (3, (340, 330)), (1, (370, 270)), (10, (300, 260)),
    (0, (340, 190)), (2, (230, 130)), (1, (300, 380)), (6, (320, 180)),
]  # fmt: skip
SMALL_XCIST_CUTOUTS = [(470, 250), (560, 430), (400, 600), (310, 420), (540, 600), (350, 260)]
# Views, and the information that `DataScales` defines.
SMALL_SCANS = [
    (35, 60), (39, 110), (33, 40), (21, 50), (37, 130), (35, 80), (37, 15),
    (33, 100), (71, 200), (35, 35), (39, 70), (33, 55), (37, 120),
]  # fmt: skip
FILTERS_KEPT, FILTERS_STRETCHED, WIDE_SIZE = 8, 2, 11
XCAT = "XCAT (Segars et al. 2008), from PWLS-ULTRA, Apache-2.0"
ABDOMEN = "TCGA-OV, The Cancer Imaging Archive, CC BY 3.0"
TASK_SOURCE = f"training slices of {XCAT}; XCIST (GE), BSD-3; abdomen of {ABDOMEN}"


def credited(bank: FilterBank, source: str) -> FilterBank:
    return replace(bank, training={**bank.training, "source": source})


def learned(images: np.ndarray, alpha: float, source: str) -> FilterBank:
    images = images.astype(np.float32)
    result = odl_caol.learn_filters(images, alpha=alpha, accelerate=True, max_iterations=ITERATIONS)
    return credited(result.filters, source)


def phantom() -> FilterBank:
    slices = datasets.xcat_training_slices(10).pixels
    # Scans come in both orientations.
    slices = np.array([one.T if index % 2 else one for index, one in enumerate(slices)])
    return learned(slices / slices.max(), 1e-4, f"ten training slices of {XCAT}")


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


def in_turns(clinical: list[np.ndarray], phantoms: list[np.ndarray]) -> list[np.ndarray]:
    """Return two clinical images to each phantom, turned and mirrored in every way."""
    trios = zip(clinical[::2], phantoms, clinical[1::2], strict=True)
    images = [image for trio in trios for image in trio]
    return [np.rot90(one.T if index % 8 > 3 else one, index) for index, one in enumerate(images)]


def task_pairs(scans: list[tuple[int, float]]) -> list[tuple[odl_caol.Scan, np.ndarray]]:
    """Return half-size scans: as sparse and noisy as full ones, at a sixth of the work."""
    abdomen, xcist = datasets.clinical_slices("abdomen"), datasets.xcist_phantom()
    xcat = datasets.xcat_training_slices(4).pixels
    clinical = [cutout(abdomen[index].pixels, centre, 224) for index, centre in ABDOMEN_CUTOUTS]
    phantoms = [*xcat[:3], *(cutout(xcist.pixels, centre, 448) for centre in XCIST_CUTOUTS)]
    pairs = []
    for index, image in enumerate(in_turns(clinical, phantoms)):
        views, photons = scans[index % len(scans)]
        pixel_size = 0.75 if len(image) == 224 else xcist.pixel_size
        geometry = replace(odl_caol.scanner_geometry(views=views), cells=400)
        pairs.append(
            (odl_caol.simulate_scan(image, pixel_size, geometry, photons, seed=index), image)
        )
    return pairs


def small_scan(image: np.ndarray, index: int) -> odl_caol.Scan:
    views, information = SMALL_SCANS[index % len(SMALL_SCANS)]
    scanner, width = odl_caol.scanner_geometry(views=views), (0.6, 0.8, 0.7, 0.75)[index % 4]
    pitch = scanner.detector_pitch * width * SMALL_PIXEL_SIZE / scanner.resolution
    geometry = replace(scanner, detector_pitch=pitch, cells=int(1.12 * SMALL / width))
    pixel_size, photons = SMALL_PIXEL_SIZE * SMALL / len(image), 1e4
    settings = odl_caol.Settings(preset="best", model_error=SMALL_MODEL_ERROR).resolved()
    for _ in range(3):
        scan = odl_caol.simulate_scan(image, pixel_size, geometry, photons, 1.0, index, SMALL)
        photons *= information / SlicePipeline(scan, settings).scales.information
    return scan


def small_pairs() -> list[tuple[odl_caol.Scan, np.ndarray]]:
    abdomen, xcist = datasets.clinical_slices("abdomen"), datasets.xcist_phantom().pixels
    clinical = [cutout(abdomen[k].pixels, centre, SMALL) for k, centre in SMALL_ABDOMEN_CUTOUTS]
    phantoms = []
    for k, xcat in enumerate(datasets.xcat_training_slices(6).pixels):
        phantoms.append(cutout(xcat, (210, (150, 270)[k % 2]), 2 * SMALL))
        phantoms.append(cutout(xcist, SMALL_XCIST_CUTOUTS[k], 2 * SMALL))
    images = in_turns(clinical, phantoms)
    return [(small_scan(image, index), image) for index, image in enumerate(images)]


def trained(stage: int, pairs: list, bank: FilterBank, **options: Any) -> FilterBank:
    return odl_caol.train_on_scans(
        pairs,
        bank,
        checkpoint=ROOT / "results" / f"task_bank_{stage}.checkpoint",
        callback=lambda done, loss: print(f"{done} loss {loss:.4f}", flush=True),
        **options,
    ).filters


def at_two_scales(bank: FilterBank) -> FilterBank:
    """Keep the filters that matter most, and add weak, stretched copies of the heaviest."""
    kept = np.argsort(-bank.weights * bank.thresholds)[:FILTERS_KEPT]
    size = bank.filter_shape[0]
    margin = (WIDE_SIZE - size) // 2
    fine = np.pad(bank.kernels[kept], [(0, 0), (margin, margin), (margin, margin)])
    heaviest = bank.kernels[np.argsort(-bank.weights)[:FILTERS_STRETCHED]]
    coarse = [scipy.ndimage.zoom(one, WIDE_SIZE / size) * size / WIDE_SIZE for one in heaviest]
    return replace(
        bank,
        kernels=np.concatenate([fine, coarse]),
        weights=np.append(bank.weights[kept], [0.2] * FILTERS_STRETCHED),
        thresholds=np.append(bank.thresholds[kept], [1.5] * FILTERS_STRETCHED),
    )


def last_stage(bank: FilterBank) -> FilterBank:
    options = {"iterations": 900, "learning_rate": 0.003, "steps": 24, "linear_steps": 6}
    options |= {"symmetric": True, "model_error": SMALL_MODEL_ERROR}
    return trained(len(TASK_STAGES), small_pairs(), at_two_scales(bank), **options)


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
    bank = replace(small, kernels=np.pad(small.kernels, [(0, 0), (1, 1), (1, 1)]))
    for stage, (scans, options) in enumerate(TASK_STAGES):
        bank = trained(stage, task_pairs(scans), bank, steps=54, **options)
    return credited(last_stage(bank), TASK_SOURCE)


BUILDERS = {"phantom": phantom, "clinical": clinical, "natural": natural, "task": task}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=BUILDERS)
    for name in parser.parse_args().names:
        odl_caol.save_filters(SHIPPED / f"{name}.npz", BUILDERS[name]())
        print(f"rebuilt {name}")
