"""Remove white noise: A is the identity."""

import numpy as np
import odl
from _common import learned_filters, picture, report, requested_size

import odl_caol

size, sigma = requested_size(), 0.05
truth = picture(size)
noisy = truth + sigma * np.random.default_rng(0).standard_normal(truth.shape)
result = odl_caol.recover(
    odl.IdentityOperator(odl.rn(truth.shape)),
    noisy,
    learned_filters(size),
    weights=1 / sigma**2,
    alpha=(2.7 * sigma / 5) ** 2 / 2,  # a code's noise is sigma / sqrt(R)
    gamma=2 / sigma**2,
    constraint=(0, 1),
    iterations=10,
)
report(truth, noisy, result.image.data)
