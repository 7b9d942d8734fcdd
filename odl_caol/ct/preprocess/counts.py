"""From what a detector recorded to line integrals and their weights."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odl_caol.checking.values import floating
from odl_caol.ct.data.source import Field, Source
from odl_caol.ct.preprocess.mistakes import check_counts, check_line_integrals
from odl_caol.ct.preprocess.noise import COUNT_FLOOR, poisson_gaussian_weights

FEWEST_PHOTONS = 100  # an air level below this is in other units
MONITOR_MARGIN = 2  # a ratio that neither noise nor a drifting beam reaches
LARGEST_MONITOR = 50  # no view is exposed so much longer than the flat field


@dataclass(frozen=True)
class Readings:
    """Line integrals before any repair, NaN where there is none, with the weights known so far."""

    sinogram: NDArray
    weights: NDArray | None
    relative: bool = False
    masked: NDArray | None = None  # rays to leave out without a word
    find_air: bool = False  # whether the air level is only a first guess
    saturated: NDArray | None = None  # the share of each slice's rays


def single(name: str, values: ArrayLike | None, shape: tuple[int, ...] | None = None) -> NDArray:
    """Return a copy of real values in single precision, broadcast to the data's ``shape``."""
    with np.errstate(over="ignore"):
        array = floating(name, values, real=True).astype(np.float32)
    if np.ma.is_masked(values):
        array[np.ma.getmaskarray(np.ma.asarray(values))] = np.nan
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


def _flat(source: Source, shape: tuple[int, ...]) -> NDArray:
    """Return each view's flat field, linear in time between those that were taken."""
    fields = [_field("flat", one, shape) for one in source.flats]
    if len(fields) == 1:
        return fields[0]
    times, views = [one.view for one in source.flats], np.arange(shape[-2])
    shares = (np.interp(views, times, row).astype(np.float32) for row in np.eye(len(fields)))
    return np.add.reduce(
        [share[:, None] * field for share, field in zip(shares, fields, strict=True)]
    )


def _saturated(values: NDArray) -> NDArray:
    """Return the share of each slice's rays that a converter's full scale has clipped."""
    top = float(np.max(values, where=np.isfinite(values), initial=0))
    # Full scale has all its bits set, but for the lowest ones of a converter that fills no word.
    bits = bin(int(top))[2:].rstrip("0")
    full_scale = top == int(top) and len(bits) >= 8 and "0" not in bits
    shares = (values == top).mean(axis=(-2, -1))
    if full_scale or shares.max() < 0.01 or top != int(top):
        return shares * full_scale
    # Any other ceiling shows as a pile of equal values, in data whose noise would spread it out.
    inside = np.where(values < 0.9 * top, values, np.nan)
    bends = np.abs(np.diff(inside, 4))
    bends = bends[np.isfinite(bends)]
    return shares * bool(bends.size and np.quantile(bends, 0.25) > 0.5 * top**0.5)


def counts_and_air(source: Source) -> tuple[NDArray, float | NDArray]:
    """Read counts. Return them and the air level at a monitor of 1, each less the dark field."""
    counts = single("the counts", np.asarray(source.values))
    dark = 0 if source.dark is None else _field("dark", source.dark, counts.shape)
    counts -= dark
    if source.photons == "auto":
        level = counts if source.monitor is None else counts / source.monitor[:, None]
        bright = np.quantile(np.nan_to_num(level, posinf=0), 0.9, axis=(-2, -1), keepdims=True)
        return counts, bright.astype(np.float32)
    if source.photons is not None:
        return counts, source.photons
    return counts, _flat(source, counts.shape) - dark


def _line_integrals(source: Source) -> NDArray:
    return floating("the array", np.asarray(source.values), real=True) * source.scale


def _check_monitor(monitor: NDArray, counts: NDArray, air: float | NDArray) -> None:
    """Notice a ``monitor`` in units of its own, by where it puts the brightest ``counts``."""
    with np.errstate(divide="ignore", invalid="ignore"):
        transmissions = np.nan_to_num(counts / air / monitor[:, None], posinf=0)
    brightest = np.quantile(transmissions, 0.95)
    level = float(np.median(monitor))
    # No object makes rays brighter than air. One that fills the views does make them darker.
    if level > LARGEST_MONITOR or (brightest > MONITOR_MARGIN and level < 1 / MONITOR_MARGIN):
        raise ValueError(
            f"data.monitor is about {level:.3g}, which gives the brightest rays a transmission of "
            f"{brightest:.3g}. It must be relative to the flat field: divide it by its reading for "
            "that field."
        )


def check(source: Source) -> None:
    """Refuse a ``source`` whose values are clearly not of its kind."""
    if source.kind == "counts":
        counts, air = counts_and_air(source)
        check_counts(counts, air)
        if source.monitor is not None and source.photons != "auto":  # that finds its own level
            _check_monitor(source.monitor, counts, air)
    else:
        check_line_integrals(_line_integrals(source))


def read(source: Source) -> Readings:
    """Read a ``source``, whatever kind of values it has."""
    weights = None if source.weights is None else single("weights", np.asarray(source.weights))
    if source.kind == "counts":
        counts, air = counts_and_air(source)
        saturated = _saturated(single("the counts", np.asarray(source.values)))
        readings = from_counts(counts, air, source.electronic_noise, weights)
        if source.monitor is not None:  # the weights stay those of the photons that were counted
            gain = np.log(source.monitor).astype(np.float32)[:, None]
            readings = replace(readings, sinogram=readings.sinogram + gain)
        return replace(readings, find_air=source.photons == "auto", saturated=saturated)
    values = _line_integrals(source)
    if isinstance(source.photons, float) and weights is None:
        with np.errstate(over="ignore", invalid="ignore"):
            counts = source.photons * np.exp(-values)
            weights = single("weights", poisson_gaussian_weights(counts, source.electronic_noise))
    return Readings(single("the sinogram", values), weights, find_air=source.photons == "auto")
