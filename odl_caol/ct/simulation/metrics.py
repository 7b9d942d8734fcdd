"""How far an image is from a reference."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol._checks import finite
from odl_caol.ct.geometry.grids import circle_mask
from odl_caol.ct.units import HU
from odl_caol.operators.resampling import area_resample


@dataclass(frozen=True)
class Comparison:
    """Errors within a centred circle. SSIM uses a Gaussian window and the reference's range."""

    rmse_hu: float
    relative_error: float
    ssim: float
    pixels: int


def match_grid(reference: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Average a reference that is a whole number of times finer down to ``shape``."""
    factor = reference.shape[-1] // shape[-1] if reference.ndim == len(shape) == 2 else 0
    if not factor or reference.shape != tuple(factor * size for size in shape):
        raise ValueError(
            f"the image has the shape {shape} and the reference {reference.shape}; "
            "both must be 2-D, and the reference the same size or a multiple of it"
        )
    return area_resample(reference, shape, factor)


def compare(image: Any, reference: Any, radius: float | None = None) -> Comparison:
    """Compare two pictures in 1/mm within `circle_mask`. A finer reference is averaged down."""
    from skimage.metrics import structural_similarity

    image = finite("the image", image, real=True).astype(np.float64)
    reference = finite("the reference", reference, real=True).astype(np.float64)
    reference = match_grid(reference, image.shape)
    mask = circle_mask(image.shape, radius)
    if min(image.shape) < 11 or not reference[mask].any():
        raise ValueError(
            "the reference must be at least 11 pixels wide, and not zero in the circle"
        )
    error = (image - reference)[mask]
    _, similarity = structural_similarity(
        image,
        reference,
        data_range=np.ptp(reference) or np.abs(reference).max(),
        gaussian_weights=True,
        use_sample_covariance=False,
        full=True,
    )
    return Comparison(
        float(np.sqrt(np.mean(error**2)) / HU),
        float(np.linalg.norm(error) / np.linalg.norm(reference[mask])),
        float(similarity[mask].mean()),
        int(mask.sum()),
    )
