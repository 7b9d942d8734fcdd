import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio

import odl_caol


def test_the_psnr_is_scikit_images_over_the_references_range(rng):
    truth = 0.01 + odl_caol.random_phantom(32).astype(float)
    image = truth + 1e-3 * rng.standard_normal(truth.shape)
    expected = peak_signal_noise_ratio(truth, image, data_range=np.ptp(truth))
    assert odl_caol.compare(image, truth, radius=32).psnr == pytest.approx(expected)
    assert odl_caol.compare(truth, truth).psnr == np.inf
