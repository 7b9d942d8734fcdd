"""Undersampled MRI: a complex image from 40% of its Fourier coefficients."""

import numpy as np
from _common import SampledFourier, camera, report

import odl_caol

rng, frequencies = np.random.default_rng(0), np.fft.fftfreq(128)
truth = camera() * np.exp(1j * np.linspace(-0.5, 0.5, 128))
centre = np.hypot(frequencies, frequencies[:, None]) < 0.1
sampling = SampledFourier(centre | (rng.random(truth.shape) < 0.38))
data = sampling(truth + 0.01 * rng.standard_normal((128, 128, 2)) @ [1, 1j])
report(truth, sampling.adjoint(data).data, odl_caol.recover(sampling, data).image.data)
