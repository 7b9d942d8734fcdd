"""Fill in the missing half of the pixels: A is a mask."""

import numpy as np
import odl
from _common import camera, report

import odl_caol

truth = camera()
known = np.random.default_rng(0).random(truth.shape) < 0.5
mask = odl.MultiplyOperator(odl.rn(truth.shape).element(1.0 * known))
report(truth, known * truth, odl_caol.recover(mask, mask(truth)).image.data)
