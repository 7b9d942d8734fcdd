"""Remove white noise of an unknown size."""

import numpy as np
from _common import camera, report

import odl_caol

truth = camera()
noisy = truth + 0.08 * np.random.default_rng(0).standard_normal(truth.shape)
report(truth, noisy, odl_caol.denoise(noisy))
