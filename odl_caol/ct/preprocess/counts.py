"""From what a detector recorded to line integrals and their weights."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odl_caol._checks import floating
from odl_caol.ct.data.source import Field, Source
from odl_caol.ct.preprocess.noise import COUNT_FLOOR, poisson_gaussian_weights

FEWEST_PHOTONS = 100  # an air level below this is in other units


@dataclass(frozen=True)
class Readings:
    """Line integrals before any repair, NaN where there is none, with the weights known so far."""

    sinogram: NDArray
    weights: NDArray | None
    relative: bool = False


def single(name: str, values: ArrayLike, shape: tuple[int, ...] | None = None) -> NDArray:
    """Return a copy of real values in single precision, broadcast to the data's ``shape``."""
    with np.errstate(over="ignore"):
        array = floating(name, values, real=True).astype(np.float32)
    try:
        return array if shape is None else np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has the shape {array.shape}, but the data {shape}") from None


def from_counts(
    counts: NDArray, air: float | NDArray, electronic_noise: float, weights: NDArray | None
) -> Readings:
    """Take the logarithm of dark-corrected counts. ``air`` is a photon count or a flat field."""
    typical = np.median(np.nan_to_num(air))
    photons = np.ndim(air) == 0 and typical >= FEWEST_PHOTONS
    # The floor is in photons; other units get one far below any signal.
    floor = COUNT_FLOOR if photons else 1e-7 * typical
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where((counts > 0) & (air > 0), air / np.maximum(counts, floor), np.nan)
        sinogram = np.log(ratio).astype(np.float32, copy=False)
        modelled = np.where(counts > 0, poisson_gaussian_weights(counts, electronic_noise), 1)
    if weights is not None:
        return Readings(sinogram, weights)
    return Readings(sinogram, modelled, relative=not photons)


def _field(name: str, field: Field, shape: tuple[int, ...]) -> NDArray:
    return single(name, np.asarray(field.averaged().frames), shape)


def counts_and_air(source: Source) -> tuple[NDArray, float | NDArray]:
    """Read a source of counts, and return them and the air level, each less the dark field."""
    counts = single("the counts", np.asarray(source.values))
    dark = 0 if source.dark is None else _field("dark", source.dark, counts.shape)
    counts -= dark
    if source.photons is not None:
        return counts, source.photons
    return counts, _field("flat", source.flats[0], counts.shape) - dark


def read(source: Source) -> Readings:
    """Read a source, whatever kind of values it has."""
    weights = None if source.weights is None else single("weights", np.asarray(source.weights))
    if source.kind == "counts":
        return from_counts(*counts_and_air(source), source.electronic_noise, weights)
    values = floating("the array", np.asarray(source.values), real=True) * source.scale
    if source.photons is not None and weights is None:
        with np.errstate(over="ignore", invalid="ignore"):
            counts = source.photons * np.exp(-values)
            weights = single("weights", poisson_gaussian_weights(counts, source.electronic_noise))
    return Readings(single("the sinogram", values), weights)
