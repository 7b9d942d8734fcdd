"""The filter bank."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.frozen import Checked, copy_with
from odl_caol.checking.values import finite, non_negative, one_of, positive
from odl_caol.feedback.display import Figure, Shown
from odl_caol.kernels.arrays import to_numpy
from odl_caol.kernels.padding import BOUNDARIES
from odl_caol.kernels.potentials import POTENTIALS


@dataclass(frozen=True, eq=False)
class FilterBank(Shown, metaclass=Checked):
    """K filters of one shape, which act by true convolution.

    Parameters
    ----------
    kernels
        Array ``(K, *shape)``: the paper's filters ``d_k``, with R taps each. It is copied.
    weights, thresholds
        A positive factor a term on the regularizer's weight and threshold. Default: ones. Each
        filter is one term, unless there is a ``mixing``.
    mixing
        A second layer ``(J, K)`` without negative entries. Term j then penalises the size
        ``sqrt(sum_k mixing[j, k] |d_k * x|^2)``, so that filters which see one edge act together.
    laws
        For CT, how the J weights, the J thresholds and the model error follow a scan: a row for
        each, whose product with the scan's features is the logarithm of a factor. Two more rows
        give the weight and the threshold of a convex term, EP's, that goes with the filters there.
    penalty, refinement
        The potential, and the factor by which the CT grid is refined, that task-driven training
        chose the filters for. None for any other bank.
    training
        How the bank was made, as plain JSON values.

    Examples
    --------
    >>> haar = FilterBank([[0.5, 0.5], [0.5, -0.5]])
    >>> haar.num_filters, haar.filter_shape, haar.is_tight_frame()
    (2, (2,), True)
    """

    kernels: NDArray
    _: KW_ONLY
    weights: Any = None
    thresholds: Any = None
    mixing: Any = None
    laws: Any = None
    penalty: str | None = None
    refinement: float | None = None
    training: Mapping[str, Any] = field(default_factory=dict)

    def _checked(self) -> Self:
        arrays = {"kernels": finite("kernels", to_numpy(self.kernels)).copy()}
        shape = arrays["kernels"].shape
        if len(shape) < 2 or 0 in shape:
            raise ValueError(f"kernels must have the shape (K, *filter shape), got {shape}")
        terms = shape[0]
        if self.mixing is not None:
            mixing = arrays["mixing"] = non_negative("mixing", self.mixing).astype(np.float64)
            if mixing.ndim != 2 or mixing.shape[1] != terms or not mixing.size:
                raise ValueError(f"mixing must have the shape (J, {terms}), got {mixing.shape}")
            terms = len(mixing)
        if self.laws is not None:
            laws = arrays["laws"] = finite("laws", self.laws, real=True).astype(np.float64)
            if laws.ndim != 2 or len(laws) - 2 * terms not in (1, 3):
                raise ValueError(
                    f"laws must have {2 * terms + 1} rows, or two more, got the shape {laws.shape}"
                )
        for name in ("weights", "thresholds"):
            given = getattr(self, name)
            values = np.ones(terms) if given is None else finite(name, given, real=True)
            if values.shape != (terms,) or values.min() <= 0:
                raise ValueError(f"{name} must be {terms} positive numbers, got {values}")
            arrays[name] = values.astype(np.float64)
        for array in arrays.values():
            array.flags.writeable = False
        if self.penalty is not None:
            one_of("penalty", self.penalty, POTENTIALS)
        if self.refinement is not None:
            positive("refinement", self.refinement)
        return copy_with(self, **arrays)

    def __len__(self) -> int:
        return len(self.kernels)

    def __repr__(self) -> str:
        return f"FilterBank({len(self)} filters of {' x '.join(map(str, self.filter_shape))})"

    @property
    def num_filters(self) -> int:
        """The number of filters, K."""
        return len(self.kernels)

    @property
    def filter_shape(self) -> tuple[int, ...]:
        """The shape of one filter."""
        return self.kernels.shape[1:]

    @property
    def matrix(self) -> NDArray:
        """The paper's R x K matrix D, a filter a column."""
        return self.kernels.reshape(len(self), -1).T

    @property
    def arrays(self) -> dict[str, NDArray]:
        """All arrays that the bank has, by name."""
        names = ("kernels", "weights", "thresholds", "mixing", "laws")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def has_convex_term(self) -> bool:
        """Whether its ``laws`` have the rows of one."""
        return self.laws is not None and len(self.laws) > 2 * len(self.weights) + 1

    def figure(self) -> Figure:
        """Return a figure of the filters. In 3-D, their planes lie one below another."""
        from odl_caol.drawing.plots import plot_filters

        return plot_filters(self.kernels.reshape(len(self), -1, self.filter_shape[-1]), repr(self))

    def is_tight_frame(self) -> bool:
        """Return whether ``D D^H = I / R`` holds to single precision."""
        return is_tight(self.kernels, 1e-5)


def is_tight(kernels: NDArray, tolerance: float) -> bool:
    """Return whether ``R D D^H`` is within ``tolerance`` of the identity."""
    taps = math.prod(kernels.shape[1:])
    rows = kernels.reshape(-1, taps)
    return bool(np.abs(taps * rows.T @ rows.conj() - np.eye(taps)).max() <= tolerance)


def as_bank(filters: Any) -> FilterBank:
    """Return a bank as it is, and an array ``(K, *shape)`` as a bank."""
    return filters if isinstance(filters, FilterBank) else FilterBank(filters)


def check_fit(filter_shape: tuple[int, ...], image_shape: tuple[int, ...], boundary: str) -> None:
    """Refuse filters that cannot act on the image."""
    one_of("boundary", boundary, BOUNDARIES)
    image_shape = tuple(image_shape)
    if len(filter_shape) != len(image_shape):
        raise ValueError(
            f"filters of shape {filter_shape} need {len(filter_shape)}-D images, got one of shape "
            f"{image_shape}"
        )
    if any(size > length for size, length in zip(filter_shape, image_shape, strict=True)):
        raise ValueError(
            f"filters of shape {filter_shape} are larger than the image of shape {image_shape}"
        )
