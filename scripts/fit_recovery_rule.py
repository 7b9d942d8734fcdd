"""Fit ``RULE`` of ``odl_caol/inverse/rule.py``: ``python scripts/fit_recovery_rule.py``.

Random problems on training images are solved on a grid of strengths. The rule is the one whose
rounds, followed on that grid, end nearest to the best PSNR. An interrupted run resumes.
"""

import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.optimize
from scipy.interpolate import PchipInterpolator

import odl_caol
from odl_caol import datasets
from odl_caol.inverse.problem import LinearProblem
from odl_caol.inverse.rule import HIGHEST_FEATURES, LOWEST_FEATURES, RULE, Prior, Strength, Trial

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from inverse_problems import KINDS, drawn

STORE = Path(__file__).parents[1] / "results" / "recovery_rule"
PROBLEMS, SIZE, STEPS, ROUNDS, FINE = 105, 64, 50, 8, 8
# The grid, in the logarithms of the tail and the slope over what the true noise suggests.
TAILS, SLOPES = np.linspace(1.855, -2.545, 5), np.linspace(2.4, -2.4, 7)
SOURCES = "natural", "clinical", "natural", "clinical", "phantom", "natural", "clinical"
SOFT_TISSUE = 0.016, 0.026  # a window, in 1/mm


@cache
def pictures(source: str) -> list[np.ndarray]:
    if source == "natural":
        return [*datasets.natural_images("fruit"), *datasets.natural_images("city")]
    if source == "phantom":
        generated = [odl_caol.random_phantom(2 * SIZE, seed) for seed in range(4)]
        xcat = datasets.xcat_training_slices(4).pixels
        return generated + [odl_caol.match_grid(one, (140, 140)) for one in xcat]
    slices = datasets.clinical_slices("abdomen", range(0, 20, 3))
    slices += datasets.clinical_slices("neck", range(0, 63, 9))
    return [one.pixels for one in slices]


def training_image(source: str, rng: np.random.Generator) -> np.ndarray:
    image = pictures(source)[rng.integers(len(pictures(source)))]
    if source == "natural":
        image = scipy.ndimage.zoom(image, rng.choice([0.75, 1, 1, 1.5]))
    elif source == "clinical":
        size = len(image) // rng.choice([1, 2, 4])
        image = odl_caol.match_grid(image, (size, size))[
            size // 5 : -size // 5, size // 5 : -size // 5
        ]
        image = image.clip(*SOFT_TISSUE) if rng.random() < 0.3 else image
    row, column = rng.integers(0, len(image) - SIZE + 1, 2)
    image = image[row : row + SIZE, column : column + SIZE]
    return (image - image.min()) / np.ptp(image)


def grid_of(index: int) -> np.ndarray:
    """Return the PSNR, log(estimated / true noise), the features, and the middle slope."""
    rng = np.random.default_rng([0, index])
    image = training_image(SOURCES[index % len(SOURCES)], rng)
    case = drawn(KINDS[index % len(KINDS)], image, rng)
    trial = Trial(LinearProblem(case.operator, case.data, 1.0))
    prior = Prior(odl_caol.load_filters("balanced"), None, None, "log", "symmetric")
    trial.choose(prior, case.sigma, rounds=3)
    unit = case.sigma * np.sqrt(trial.curvature)
    middle = np.log(3 * (case.sigma / np.sqrt(trial.curvature) / 0.05) ** 0.5)
    grid = np.zeros((len(TAILS), len(SLOPES), 3 + RULE.shape[1]))
    for column, slope in enumerate(SLOPES + middle):
        for row in range(len(TAILS))[:: (-1) ** column]:  # to and fro, so that each start is near
            strength = Strength(np.exp(TAILS[row]) * case.sigma**2, np.exp(slope) * unit)
            trial.advance(prior.with_strength(strength), case.sigma, STEPS)
            sigma, freedom = trial.noise_and_freedom()
            shown = case.psnr(trial.x.data), np.log(sigma / case.sigma)
            grid[row, column] = *shown, *trial.features(case.sigma, freedom), middle
    return grid


def stored(index: int) -> np.ndarray:
    if not (path := STORE / f"{index}.npy").exists():
        STORE.mkdir(parents=True, exist_ok=True)
        np.save(path, grid_of(index))
    return np.load(path)


def refined(grids: np.ndarray) -> np.ndarray:
    for axis in (1, 2):
        count = grids.shape[axis]
        places = np.linspace(0, count - 1, FINE * (count - 1) + 1)
        grids = PchipInterpolator(range(count), grids, axis)(places)
    return grids


def losses(grids: np.ndarray, knows_noise: bool, rule: np.ndarray) -> np.ndarray:
    """Return the dB by which a rule's rounds end below each problem's best."""
    middles, last = grids[:, 0, 0, -1], np.array(grids.shape[1:3])[:, None] - 1
    tail, slope = 0.45 + 0 * middles, middles + 0.8
    for _ in range(ROUNDS):
        shares = [
            (tail - TAILS[0]) / -np.ptp(TAILS),
            (slope - middles - SLOPES[0]) / -np.ptp(SLOPES),
        ]
        places = last * np.array(shares)
        where = np.arange(len(grids)), *places.clip(0, last)
        psnr, noise, *features = (
            scipy.ndimage.map_coordinates(one, where, order=1)
            for one in np.moveaxis(grids[..., :-1], -1, 0)
        )
        noise, features = noise * (not knows_noise), np.array(features)
        features[1] -= noise
        tail, weakness = (
            rule.reshape(RULE.shape) @ features.T.clip(LOWEST_FEATURES, HIGHEST_FEATURES).T
        )
        tail, slope = tail + 2 * noise, noise - weakness
    beyond = abs(places - places.clip(0, last)).sum(axis=0) / FINE
    return grids[..., 0].max(axis=(1, 2)) - psnr + 0.2 * beyond


if __name__ == "__main__":
    grids = refined(np.array([stored(index) for index in range(PROBLEMS)]))
    measures = [partial(losses, grids, knows_noise) for knows_noise in (False, True)]
    fit = scipy.optimize.least_squares(
        lambda rule: np.concatenate([measure(rule) + 0.1 for measure in measures]),
        RULE.ravel(),
        diff_step=1e-3,
        loss="cauchy",  # a texture that no rule can tell from noise must not weaken all others
        f_scale=0.3,
    )
    for rule in (RULE, fit.x.reshape(RULE.shape).round(2)):
        found = measures[0](rule)
        print(rule.tolist(), f"loses {found.mean():.2f} dB, and {found.max():.2f} at most")
