"""What the examples share: a test image, filters learned on other images, and the report."""

import argparse

import numpy as np

import odl_caol


def requested_size() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("--size", type=int, default=128, help="the image's size in pixels")
    return parser.parse_args().size


def picture(size: int, seed: int = 0) -> np.ndarray:
    """Return a generated image with values in [0, 1]."""
    image = odl_caol.random_phantom(size, seed).astype(float)
    return image / image.max()


def learned_filters(size: int) -> odl_caol.FilterBank:
    training = [picture(size, seed) for seed in range(1, 5)]
    return odl_caol.learn_filters(
        training, (5, 5), alpha=1e-4, accelerate=True, max_iterations=50
    ).filters


def report(truth: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    peak = np.abs(truth).max() ** 2
    first, last = (10 * np.log10(peak / np.mean(np.abs(x - truth) ** 2)) for x in (before, after))
    print(f"PSNR {first:.1f} dB before, {last:.1f} dB after")
