"""Fill in the missing third of the pixels: A is a mask."""

import numpy as np
import odl
import scipy.ndimage
from _common import learned_filters, picture, report, requested_size

import odl_caol

size = requested_size()
truth = picture(size)
known = np.random.default_rng(0).random(truth.shape) > 1 / 3
nearest = scipy.ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
filled = truth[tuple(nearest)]
result = odl_caol.recover(
    odl.MultiplyOperator(odl.rn(truth.shape).element(known.astype(float))),
    known * truth,
    learned_filters(size),
    alpha=1e-4,
    gamma=0.05,
    penalty="hyperbola",
    constraint=(0, 1),
    initial=filled,
)
report(truth, filled, result.image.data)
