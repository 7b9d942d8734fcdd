"""Undo a Gaussian blur: A is a convolution."""

import numpy as np
import odl
from _common import learned_filters, picture, report, requested_size

import odl_caol

size = requested_size()
truth = picture(size)
profile = np.exp(-(np.arange(-3, 4) ** 2) / 2)
blur = odl_caol.ConvolutionOperator(
    odl.rn(truth.shape), [np.outer(profile, profile) / profile.sum() ** 2]
)
blurred = blur(truth).asarray() + 0.005 * np.random.default_rng(0).standard_normal(truth.shape)
result = odl_caol.recover(
    blur,
    blurred,
    learned_filters(size),
    alpha=1e-5,
    gamma=0.05,
    penalty="log",
    constraint=(0, 1),
    iterations=150,
)
report(truth, blurred[0], result.image.data)
