"""What a sweep does to its codes, and what it gives back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.arrays import Array

SMALLEST_THRESHOLD = 1e-15  # where psi is zero, the potential is flat


@dataclass(frozen=True)
class CodeMap:
    """What a sweep does to the code of filter k at pixel n.

    With the threshold ``thresholds[k] * pixel_scales[n]``, the rule ``"threshold"`` keeps the
    large codes, and a potential's name takes its derivative. The result and the cost are
    multiplied by ``weights[k] * pixel_weights[n]``. With a ``mixing``, k counts its rows, and the
    rule acts on the root of each row's sum of squared codes.
    """

    rule: str = "identity"
    thresholds: float | NDArray = 0.0
    weights: float | NDArray = 1.0
    pixel_scales: Array = None
    pixel_weights: Array = None
    mixing: NDArray | None = None

    @property
    def is_per_pixel(self) -> bool:
        """Whether a threshold or a weight depends on the pixel."""
        return self.pixel_scales is not None or self.pixel_weights is not None

    @property
    def is_mixed_log(self) -> bool:
        """Whether it is the plain second layer of the trained banks, which has a short cut."""
        is_log = self.rule == "log" and np.min(self.thresholds) > SMALLEST_THRESHOLD
        return self.mixing is not None and bool(is_log) and not self.is_per_pixel

    def per_filter(self, count: int) -> NDArray:
        """Return a row of thresholds and a row of weights."""
        rows = np.empty((2, count if self.mixing is None else len(self.mixing)))
        rows[0], rows[1] = self.thresholds, self.weights
        return rows


@dataclass
class Sweep:
    """The results of `sweep`; those not asked for are None."""

    cost: float = 0.0
    codes: Array = None  # (K, *image shape)
    correlation: Any = None  # (K, *filter shape) in NumPy's double precision: Psi^H codes
    image: Array = None  # the adjoint convolution of the codes
