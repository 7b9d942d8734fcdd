"""How far an image is from a reference."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import finite
from odl_caol.ct.geometry.grids import circle_mask
from odl_caol.ct.units import HU


@dataclass(frozen=True)
class Comparison:
    """Errors within a centred circle. PSNR and SSIM use the reference's range.

    PSNR is in dB, and SSIM has a Gaussian window.
    """

    rmse_hu: float
    relative_error: float
    ssim: float
    pixels: int
    psnr: float = math.nan


def match_grid(reference: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Average a reference that is a whole number of times finer down to ``shape``.

    A volume's slices may have another factor than their pixels.
    """
    factors = [own // size for own, size in zip(reference.shape, shape, strict=False)]
    is_multiple = reference.shape == tuple(np.multiply(factors, shape[: len(factors)]))
    if not (
        reference.ndim == len(shape) in (2, 3) and is_multiple and factors[-1] == factors[-2] > 0
    ):
        raise ValueError(
            f"the image has the shape {shape} and the reference {reference.shape}; both must be "
            "pictures or volumes, and the reference the same size or a multiple of it"
        )
    blocks = reference.reshape(np.ravel([shape, factors], order="F"))
    return blocks.mean(axis=tuple(range(1, blocks.ndim, 2)), dtype=np.float64).astype(
        reference.dtype
    )


def compare(image: Any, reference: Any, radius: float | None = None) -> Comparison:
    """Compare two pictures or volumes in 1/mm, within `circle_mask` in each slice.

    Parameters
    ----------
    image, reference
        ``(rows, columns)`` or ``(slices, rows, columns)``. A finer reference is averaged down.
    radius
        The circle's, in pixels. Default: half the size less 1.

    Returns
    -------
    Comparison
        The RMSE in modified HU, the relative error, the SSIM, the number of pixels, and the PSNR.
    """
    from skimage.metrics import structural_similarity

    image = finite("the image", image, real=True).astype(np.float64)
    reference = finite("the reference", reference, real=True).astype(np.float64)
    reference = match_grid(reference, image.shape)
    mask = np.broadcast_to(circle_mask(image.shape[-2:], radius), image.shape)
    if min(image.shape[-2:]) < 11 or not reference[mask].any():
        raise ValueError(
            "the reference must be at least 11 pixels wide, and not zero in the circle"
        )
    error = (image - reference)[mask]
    rmse = float(np.sqrt(np.mean(error**2)))
    peak = float(np.ptp(reference) or np.abs(reference).max())
    _, similarity = structural_similarity(
        image,
        reference,
        data_range=peak,
        gaussian_weights=True,
        use_sample_covariance=False,
        full=True,
        channel_axis=0 if image.ndim == 3 else None,
    )
    return Comparison(
        rmse / HU,
        float(np.linalg.norm(error) / np.linalg.norm(reference[mask])),
        float(similarity[mask].mean()),
        int(mask.sum()),
        20 * math.log10(peak / rmse) if rmse else math.inf,
    )
