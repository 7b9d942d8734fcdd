"""Random linear inverse problems of five kinds, as ODL operators with their data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import odl
import scipy.fft
from odl.applications import tomo

import odl_caol
from odl_caol.spaces.elements import ArrayOperator

KINDS = ("denoising", "deblurring", "inpainting", "MRI", "CT")


@dataclass(frozen=True)
class InverseProblem:
    """``data`` is the operator's image of the ``truth``, with white noise of that ``sigma``."""

    name: str
    operator: odl.Operator
    data: np.ndarray
    truth: np.ndarray
    sigma: float

    def psnr(self, image: np.ndarray) -> float:
        error = np.mean(abs(np.asarray(image) - self.truth) ** 2)
        return float(10 * np.log10(abs(self.truth).max() ** 2 / error))


def _operator(truth: np.ndarray, forward: Callable, transpose: Callable) -> odl.Operator:
    space = odl.tensor_space(truth.shape, dtype=truth.dtype)
    return ArrayOperator(space, space, forward, transpose)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _blur(truth: np.ndarray, rng: np.random.Generator) -> tuple[str, odl.Operator]:
    places = np.array(
        np.meshgrid(*(scipy.fft.fftfreq(n, 1 / n) for n in truth.shape), indexing="ij")
    )
    shape, width = rng.choice(["Gauss", "Gauss", "box", "motion"]), rng.uniform(0.8, 2.4)
    way = rng.standard_normal(truth.ndim)
    along = np.tensordot(way / np.linalg.norm(way), places, 1)
    squares = (places**2).sum(axis=0)
    kernel = {
        "Gauss": np.exp(-squares / (2 * width**2)),
        "box": abs(places).max(axis=0) <= round(1.5 * width),
        "motion": np.exp(-2 * (squares - along**2)) * (abs(along) < 3 * width),
    }[shape]
    gains = scipy.fft.rfftn(kernel / kernel.sum()).real.astype("f4")

    def blurred(x: np.ndarray) -> np.ndarray:
        return scipy.fft.irfftn(gains * scipy.fft.rfftn(x), x.shape)

    return f"{shape} of {width:.1f}", _operator(truth, blurred, blurred)


def _k_space_mask(shape: tuple[int, ...], rng: np.random.Generator) -> tuple[str, np.ndarray]:
    share, by_lines = rng.uniform(0.18, 0.5), rng.random() < 0.5
    sizes = (*shape[:-1], 1) if by_lines else shape
    radii = np.linalg.norm(np.meshgrid(*map(scipy.fft.fftfreq, sizes), indexing="ij"), axis=0)
    keys = rng.exponential(size=sizes) * (radii + 0.05) ** 1.5 * (radii > 0.04)
    mask = np.broadcast_to(keys <= np.quantile(keys, share), shape)
    return f"{share:.0%} by {'lines' if by_lines else 'points'}", mask


def drawn(kind: str, image: np.ndarray, rng: np.random.Generator) -> InverseProblem:
    """Return a problem of that kind, for an image with values from 0 to 1."""
    truth, measured = image.astype("f4"), True
    if kind == "denoising":
        name, operator = "", odl.IdentityOperator(odl.rn(truth.shape, "float32"))
        sigma = _log_uniform(rng, 0.015, 0.25)
    elif kind == "deblurring":
        (name, operator), sigma = _blur(truth, rng), _log_uniform(rng, 0.002, 0.05)
    elif kind == "inpainting":
        measured = rng.random(truth.shape) < rng.uniform(0.2, 0.85)
        name = f"{measured.mean():.0%} known"
        operator = _operator(truth, measured.__mul__, measured.__mul__)
        sigma = _log_uniform(rng, 0.002, 0.08)
    elif kind == "MRI":
        places = np.meshgrid(*(np.linspace(-1, 1, n) for n in truth.shape), indexing="ij")
        phase = sum(rng.uniform(-0.7, 0.7, 2) @ np.stack([x, x**2], -2) for x in places)
        truth = (truth * np.exp(1j * phase)).astype("c8")
        name, measured = _k_space_mask(truth.shape, rng)
        operator = _operator(
            truth,
            lambda x: measured * scipy.fft.fftn(x, norm="ortho"),
            lambda y: scipy.fft.ifftn(measured * y, norm="ortho"),
        )
        sigma = _log_uniform(rng, 0.002, 0.06)
    else:
        space = odl.uniform_discr([-20, -20], [20, 20], truth.shape, "float32")
        views = round(len(truth) * _log_uniform(rng, 0.15, 1.4))
        is_fan = rng.random() < 0.4
        geometry = (
            tomo.cone_beam_geometry(space, 70, 40, views)
            if is_fan
            else tomo.parallel_beam_geometry(space, views)
        )
        operator = odl_caol.ray_transform(space, geometry, "native")
        name = f"{views} {'fan' if is_fan else 'parallel'} views"
        sigma = _log_uniform(rng, 0.003, 0.08) * float(operator(truth).data.mean())
    noise = rng.standard_normal((2, *operator.range.shape))
    noise = (noise[0] + 1j * noise[1]) / np.sqrt(2) if kind == "MRI" else noise[0]
    data = (operator(truth).data + sigma * measured * noise).astype(truth.dtype)
    return InverseProblem(
        f"{kind} {name}".strip() + f", noise {sigma:.2g}", operator, data, truth, sigma
    )
