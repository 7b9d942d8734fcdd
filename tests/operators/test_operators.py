import numpy as np
import odl
import pytest
import skimage.transform
from helpers import (
    SCIPY_MODES,
    WEIGHTINGS,
    dense,
    noise,
    random_element,
    relative,
    scipy_codes,
    weighted_space,
)
from hypothesis import given
from hypothesis import strategies as st

import odl_caol
from odl_caol import ConvolutionOperator
from odl_caol.operators.resampling import area_resample

boundaries = st.sampled_from(list(SCIPY_MODES))


@given(
    st.sampled_from(WEIGHTINGS), boundaries, st.sampled_from([float, complex]), st.integers(0, 99)
)
def test_adjoints_hold_in_every_weighting(weighting, boundary, dtype, seed):
    rng = np.random.default_rng(seed)
    space, kernels = weighted_space(weighting, (6, 10), dtype), noise(rng, (3, 2, 3), dtype)
    image = random_element(space, rng)
    of_image = ConvolutionOperator(space, kernels, boundary)
    of_filters = odl_caol.FilterConvolutionOperator(image, (2, 3), 3, boundary)
    assert of_image.range == space**3
    for codes in (of_image(image), of_filters(kernels)):
        assert np.allclose(codes.asarray(), scipy_codes(image.data, kernels, boundary))
    for operator in (of_image, of_filters, odl_caol.AveragePooling(space, 2)):
        x, y = random_element(operator.domain, rng), random_element(operator.range, rng)
        assert operator(x).inner(y) == pytest.approx(x.inner(operator.adjoint(y)), rel=1e-10)
        assert operator.adjoint.adjoint is operator


@given(st.integers(2, 5), st.integers(2, 5), st.integers(0, 5), boundaries)
def test_the_frame_is_tight_only_for_circular_or_odd_symmetric(rows, columns, extra, boundary):
    bank = odl_caol.random_bank((rows, columns), rows * columns + extra)
    matrix = dense(ConvolutionOperator(odl.rn((6, 5)), bank, boundary))
    expected = boundary == "circular" or (boundary == "symmetric" and rows * columns % 2 == 1)
    assert np.allclose(matrix.T @ matrix, np.eye(30)) == expected


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("boundary", SCIPY_MODES)
def test_autoencoder_equals_the_plain_composition(rng, weighting, boundary):
    space, bank = weighted_space(weighting, (12, 19)), odl_caol.random_bank((3, 3))
    alpha, psi = rng.uniform(0, 0.1, 9), rng.uniform(0.5, 2, space.shape)
    analysis, x = ConvolutionOperator(space, bank, boundary), random_element(space, rng)
    threshold = odl_caol.L0Norm(analysis.range, alpha[:, None, None] * psi).proximal(1.0)
    fused = odl_caol.Autoencoder(space, bank, alpha, boundary, psi=psi)
    assert relative(fused(x).data, (analysis.adjoint * threshold * analysis)(x).data) < 1e-12


def test_pooling_and_area_averages(rng):
    image = rng.standard_normal((6, 9))
    expected = skimage.transform.downscale_local_mean(image, 3)
    assert np.allclose(odl_caol.AveragePooling(odl.rn((6, 9)), 3)(image).data, expected)
    doubled = np.kron(image, np.ones((2, 2)))
    assert np.allclose(
        area_resample(image, (4, 6), 1.5), skimage.transform.downscale_local_mean(doubled, 3)
    )


@pytest.mark.parametrize(
    ("kernels", "boundary", "message"),
    [
        (np.ones((1, 5, 2)), "zero", r"\(5, 2\) are larger than the image of shape \(4, 4\)"),
        (np.ones((1, 2)), "zero", "1-D images"),
        (np.ones((1, 2, 2)), "symetric", "Did you mean 'symmetric'"),
        (np.ones((1, 2, 2), complex), "zero", "complex space"),
    ],
)
def test_filters_that_do_not_fit_are_refused(kernels, boundary, message):
    with pytest.raises(ValueError, match=message):
        ConvolutionOperator(odl.rn((4, 4)), kernels, boundary)
