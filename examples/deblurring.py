"""Undo a blur: A is a convolution."""

import numpy as np
import odl
from _common import camera, report

import odl_caol

truth = camera()
blur = odl_caol.ConvolutionOperator(odl.rn(truth.shape), [np.full((5, 5), 1 / 25)], "symmetric")
blurred = blur(truth).asarray() + 0.01 * np.random.default_rng(0).standard_normal(truth.shape)
report(truth, blurred[0], odl_caol.recover(blur, blurred).image.data)
