"""The layered network of the paper's Appendix A: convolve, threshold, pool, and again."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from odl_caol.checking.values import positive, whole
from odl_caol.filters.bank import FilterBank, check_fit
from odl_caol.filters.starts import checked_shape, named_start
from odl_caol.functionals.smooth import SmoothFunctional
from odl_caol.functionals.sparsity import L0Norm
from odl_caol.functionals.tight_frame import IndicatorTightFrame
from odl_caol.kernels.arrays import double_sum, to_numpy
from odl_caol.kernels.padding import fold, padded_shape
from odl_caol.kernels.runtime import single_threaded_blas
from odl_caol.kernels.sweeps import convolve, convolve_adjoint, correlate
from odl_caol.learning import statistics
from odl_caol.learning.caol import filter_element
from odl_caol.learning.training_set import TrainingSet
from odl_caol.machine.memory import fits_in_memory
from odl_caol.operators.pooling import pool, pool_transpose
from odl_caol.solvers.bpegm import Block, History, bpegm
from odl_caol.solvers.majorizers import MatrixMajorizer
from odl_caol.spaces.elements import Element, element_of


@dataclass(frozen=True)
class Layer:
    """One layer's settings. ``pooling`` is the window an axis between it and the next layer."""

    filter_shape: Sequence[int]
    alpha: float
    num_filters: int | None = None
    pooling: int = 2


@dataclass(frozen=True)
class LayeredResult:
    """The result of `learn_layers`.

    Attributes
    ----------
    filters
        ``filters[j][c]`` is the tight frame that layer j applies to its input channel c.
    codes
        ``codes[j][l]`` holds the features ``(K, *shape)`` of image l in layer j.
    """

    filters: list[list[FilterBank]]
    codes: list[list[NDArray]]
    history: History

    @property
    def costs(self) -> NDArray:
        """The cost at the start, then after each iteration."""
        return np.array(self.history.costs)


def _energy(array: NDArray) -> float:
    return double_sum(np.abs(array) ** 2) / 2


class _Stage:
    """A layer's variables. A channel of all images is one flat vector.

    The response is a sum over input channels, and blocks change one channel at a time, so the
    sum is kept up to date by exchanging that channel's term.
    """

    shapes: list[tuple[int, ...]]
    codes: list[Element]

    def __init__(
        self, layer: Layer, below: "_Stage | None", training: TrainingSet, start: Any
    ) -> None:
        self.layer, self.below, self.boundary = layer, below, training.boundary
        self.filter_shape, self.dtype = checked_shape(layer.filter_shape), training.dtype
        self.pooling = below.layer.pooling if below else 1
        self.shapes = below.shapes if below else training.shapes
        for shape in self.shapes:
            if math.gcd(whole("pooling", self.pooling), *shape) != self.pooling:
                raise ValueError(
                    f"the pooling size {self.pooling} does not divide the shape {shape}"
                )
        self.shapes = [tuple(n // self.pooling for n in shape) for shape in self.shapes]
        for shape in self.shapes:
            check_fit(self.filter_shape, shape, self.boundary)
        self.images = None if below else [to_numpy(image) for image in training]
        self.edges = np.cumsum([math.prod(shape) for shape in self.shapes])
        channels = len(below.codes) if below else 1
        self.filters = [filter_element(start(layer), training) for _ in range(channels)]
        self.constraint = IndicatorTightFrame(self.filters[0].space)
        size = 8 * self.filters[0].shape[0] * int(self.edges[-1]) * self.dtype.itemsize
        fits_in_memory("storing a layer's codes", size)
        space = odl.tensor_space(int(self.edges[-1]), dtype=self.dtype)
        self.sparsity = L0Norm(space, positive("alpha", layer.alpha))
        self.recompute()
        self.codes = [self.sparsity.proximal(1.0)(row) for row in self.response()]

    def split(self, flat: NDArray) -> list[NDArray]:
        parts = zip(np.split(flat, self.edges[:-1], axis=-1), self.shapes, strict=True)
        return [part.reshape(*flat.shape[:-1], *shape) for part, shape in parts]

    def pooled(self, channel: NDArray) -> list[NDArray]:
        assert self.below is not None
        return [pool(part, self.pooling) for part in self.below.split(channel)]

    def inputs(self, channel: int) -> list[NDArray]:
        return self.pooled(self.below.codes[channel].data) if self.below else self.images or []

    def term(self, inputs: list[NDArray], kernels: NDArray) -> NDArray:
        parts = [
            convolve(part, kernels, self.boundary).reshape(len(kernels), -1) for part in inputs
        ]
        return np.concatenate(parts, axis=1)

    def _term_of(self, channel: int) -> NDArray:
        return self.term(self.inputs(channel), self.filters[channel].data)

    def recompute(self) -> None:
        self._sum: Any = sum(map(self._term_of, range(len(self.filters))))
        self._left_out: int | None = None

    def response(self) -> NDArray:
        if self._left_out is not None:
            self._sum += self._term_of(self._left_out)
            self._left_out = None
        return self._sum

    def target(self, channel: int) -> NDArray:
        """Return what the term of ``channel`` should equal, ahead of a change to it."""
        self._sum, self._left_out = self.response() - self._term_of(channel), channel
        return self.stacked_codes() - self._sum

    def stacked_codes(self) -> NDArray:
        return np.stack([code.data for code in self.codes])

    def cost(self) -> float:
        self.recompute()
        counts = sum(complex(self.sparsity(code)).real for code in self.codes)
        return _energy(self.response() - self.stacked_codes()) + counts

    def filter_smooth(self, channel: int) -> SmoothFunctional:
        inputs, target = self.inputs(channel), self.target(channel)

        def gradient(x: Element) -> Element:
            pairs = zip(inputs, self.split(self.term(inputs, x.data) - target), strict=True)
            sums = sum(correlate(*pair, self.filter_shape, self.boundary) for pair in pairs)
            return element_of(x.space, sums)

        space = self.filters[channel].space
        return SmoothFunctional(
            space, lambda x: _energy(self.term(inputs, x.data) - target), gradient
        )

    def filter_majorizer(self, channel: int) -> MatrixMajorizer:
        training = TrainingSet(self.inputs(channel), self.filter_shape, self.boundary)
        return MatrixMajorizer(statistics.hessian(training))

    def input_curvature(self) -> float:
        """Return a bound on ``P^T C^H C P``: ``1 / omega`` wherever the frame stays tight."""
        copies = 1.0
        if self.boundary == "symmetric" and any(size % 2 == 0 for size in self.filter_shape):
            padded = np.ones(padded_shape(min(self.shapes, key=min), self.filter_shape))
            copies = fold(padded, self.filter_shape, self.boundary).max()
        return copies / self.pooling ** len(self.filter_shape)

    def code_smooth(self, channel: int, above: "_Stage | None") -> SmoothFunctional:
        own, space = self.response()[channel], self.codes[channel].space
        if above is None:
            return SmoothFunctional(
                space, lambda z: _energy(z.data - own), lambda z: space.element(z.data - own)
            )
        kernels, target = above.filters[channel].data, above.target(channel)

        def misfit(z: Element) -> NDArray:
            return above.term(above.pooled(z.data), kernels) - target

        def gradient(z: Element) -> Element:
            back = [convolve_adjoint(p, kernels, self.boundary) for p in above.split(misfit(z))]
            spread = np.concatenate([pool_transpose(part, above.pooling).ravel() for part in back])
            return space.element(z.data - own + spread)

        return SmoothFunctional(
            space, lambda z: _energy(z.data - own) + _energy(misfit(z)), gradient
        )

    def blocks(self, above: "_Stage | None", lam: float) -> list[Block]:
        blocks = []
        for channel, filters in enumerate(self.filters):
            smooth = partial(self.filter_smooth, channel)
            # The first layer's input never changes, and neither does its Hessian.
            bound = (
                partial(self.filter_majorizer, channel) if self.below else self.filter_majorizer(0)
            )
            blocks.append(Block(filters, smooth, self.constraint, bound))
        curvature = 1 + lam * above.input_curvature() if above else 1.0
        for channel, codes in enumerate(self.codes):
            blocks.append(
                Block(codes, partial(self.code_smooth, channel, above), self.sparsity, curvature)
            )
        return blocks


def learn_layers(
    images: Any,
    layers: Sequence[Layer],
    *,
    init: str = "dct",
    boundary: str = "circular",
    lambda_codes: float = 1.0,
    max_iterations: int = 20,
    tolerance: float = 0.0,
    seed: int = 0,
    callback: Callable[[list[Element]], Any] | None = None,
) -> LayeredResult:
    """Train a network of tight frames without labels: the paper's (A1), for any depth.

    Each layer adds ``||sum_c d_ck * P z_c - z_k||^2 / 2 + alpha ||z_k||_0`` over its outputs k,
    where ``z_c`` are the codes of the layer below, or the image, and P is average pooling.
    ``lambda_codes`` loosens the majorizer of the pooled term. The codes are stored. The other
    parameters are those of `learn_filters`.

    Examples
    --------
    >>> images = np.random.default_rng(0).random((2, 16, 16))
    >>> result = learn_layers(images, [Layer((2, 2), 1e-2), Layer((2, 2), 1e-2)], max_iterations=2)
    >>> [len(banks) for banks in result.filters], result.codes[1][0].shape
    ([1, 4], (4, 8, 8))
    """
    if not layers or not all(isinstance(layer, Layer) for layer in layers):
        raise ValueError(f"layers must be a non-empty sequence of Layer, got {layers!r}")
    if positive("lambda_codes", lambda_codes) < 1:
        raise ValueError(f"lambda_codes must be at least 1, got {lambda_codes}")
    rng = np.random.default_rng(seed)

    def start(layer: Layer) -> FilterBank:
        return named_start(init, layer.filter_shape, layer.num_filters, int(rng.integers(2**31)))

    with single_threaded_blas():
        training = TrainingSet(images, checked_shape(layers[0].filter_shape), boundary)
        if training.masked_patches:
            warnings.warn("learn_layers takes masked pixels for zeros", stacklevel=2)
        stages: list[_Stage] = []
        for layer in layers:
            stages.append(_Stage(layer, stages[-1] if stages else None, training, start))
        pairs = zip(stages, [*stages[1:], None], strict=True)
        history = bpegm(
            [block for stage, above in pairs for block in stage.blocks(above, lambda_codes)],
            max_iterations,
            tolerance=tolerance,
            cost=lambda: sum(stage.cost() for stage in stages),
            callback=callback,
        )
    return LayeredResult(
        [[FilterBank(x.data.astype(training.dtype)) for x in stage.filters] for stage in stages],
        [stage.split(stage.stacked_codes()) for stage in stages],
        history,
    )
