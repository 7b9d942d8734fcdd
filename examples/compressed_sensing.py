"""Recover a complex image from about 40% of its Fourier coefficients."""

import numpy as np
import odl
from _common import learned_filters, picture, report, requested_size

import odl_caol


class SampledFourier(odl.Operator):
    """The unitary DFT followed by a mask, or the adjoint of that."""

    def __init__(self, mask: np.ndarray, backwards: bool = False) -> None:
        super().__init__(odl.cn(mask.shape), odl.cn(mask.shape), linear=True)
        self.mask, self.backwards = mask, backwards

    def _call(self, x: odl.core.space.base_tensors.Tensor) -> np.ndarray:
        if self.backwards:
            return np.fft.ifft2(self.mask * x.data, norm="ortho")
        return self.mask * np.fft.fft2(x.data, norm="ortho")

    @property
    def adjoint(self) -> "SampledFourier":
        return SampledFourier(self.mask, not self.backwards)


size, rng = requested_size(), np.random.default_rng(0)
truth = picture(size) * np.exp(1j * np.linspace(-0.5, 0.5, size))
frequencies = np.fft.fftfreq(size)
sampling = SampledFourier(
    rng.random(truth.shape) < 0.3 + (np.hypot(frequencies, frequencies[:, None]) < 0.2)
)
data = sampling(
    truth + 0.005 * (rng.standard_normal(truth.shape) + 1j * rng.standard_normal(truth.shape))
)
result = odl_caol.recover(
    sampling, data, learned_filters(size), alpha=1e-5, gamma=0.1, penalty="log", iterations=150
)
report(truth, sampling.adjoint(data).data, result.image.data)
