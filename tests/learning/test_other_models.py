import numpy as np
import pytest
import scipy.linalg
import skimage.transform
from helpers import SCIPY_MODES, blocky, caol_cost, patch_matrix, relative, scipy_codes

import odl_caol
from odl_caol import Layer


@pytest.mark.parametrize("boundary", SCIPY_MODES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_cai_tight_frame_gives_the_filters_of_p1(rng, boundary, dtype):
    images = blocky(rng, (2, 20, 21), dtype)
    options = {"alpha": 0.01, "boundary": boundary, "init": "random", "max_iterations": 10}
    patches = odl_caol.learn_patch_tight_frame(images, (3, 3), **options)
    convolution = odl_caol.learn_filters(images, (3, 3), **options)
    assert relative(patches.filters.kernels, convolution.filters.kernels) < 1e-9
    assert patches.costs == pytest.approx(convolution.costs)


@pytest.mark.parametrize("dtype", [float, complex])
def test_square_transform_step_is_stationary_and_descends(rng, dtype):
    images, alpha = blocky(rng, (2, 20, 21), dtype), 0.01
    one, many = (
        odl_caol.learn_square_transform(images, (2, 2), alpha, max_iterations=n) for n in (1, 15)
    )
    patches, start = patch_matrix(images, (2, 2)), odl_caol.dct_bank((2, 2)).matrix
    weight = 0.031 * np.linalg.norm(patches) ** 2 / 8
    codes, d = patches @ start * (abs(patches @ start) >= np.sqrt(2 * alpha)), one.filters.matrix
    gradient = patches.conj().T @ (patches @ d - codes) + weight * (
        4 * d - np.linalg.inv(d).conj().T
    )
    assert abs(gradient).max() < 1e-9
    w = 2 * many.filters.matrix
    penalty = weight * (np.linalg.norm(w) ** 2 / 2 - np.log(abs(np.linalg.det(w))))
    assert many.costs[-1] == pytest.approx(caol_cost(images, many.filters.kernels, alpha) + penalty)
    assert (np.diff(many.costs) <= 1e-10).all()
    assert not many.filters.is_tight_frame()


def pooled(codes):
    return [skimage.transform.downscale_local_mean(channel, 2) for channel in codes]


def response(banks, inputs, boundary):
    return sum(
        scipy_codes(x, bank.kernels, boundary) for bank, x in zip(banks, inputs, strict=True)
    )


@pytest.mark.parametrize("boundary", SCIPY_MODES)
def test_three_layers_descend_on_the_stated_cost(rng, boundary):
    images = [blocky(rng, (16, 16)), blocky(rng, (12, 20))]
    layers = [Layer((2, 2), 0.02), Layer((2, 2), 0.01, num_filters=5), Layer((1, 3), 0.03)]
    result = odl_caol.learn_layers(
        images, layers, boundary=boundary, init="random", max_iterations=5
    )
    cost = 0
    for index, image in enumerate(images):
        inputs = [image]
        for layer, banks, codes in zip(layers, result.filters, result.codes, strict=True):
            predicted = response(banks, inputs, boundary)
            cost += ((predicted - codes[index]) ** 2).sum() / 2 + layer.alpha * np.count_nonzero(
                codes[index]
            )
            inputs = pooled(codes[index])
        assert np.allclose(codes[index], predicted * (predicted**2 >= 0.06))
    assert result.costs[-1] == pytest.approx(cost)
    assert (np.diff(result.costs) < 0).all()
    assert [len(banks) for banks in result.filters] == [1, 4, 5]
    assert all(bank.is_tight_frame() for banks in result.filters for bank in banks)


def test_first_layer_codes_threshold_the_weighted_mean(rng):
    signal, layers = blocky(rng, (32,)), [Layer((2,), 0.02), Layer((2,), 0.01)]
    before, after = (odl_caol.learn_layers(signal, layers, max_iterations=n) for n in (0, 1))
    old, pooling = before.codes[0][0], np.kron(np.eye(16), [0.5, 0.5])
    misfit = response(before.filters[1], old @ pooling.T, "circular") - before.codes[1][0]
    matrices = [
        scipy.linalg.circulant(np.roll(np.pad(d, (0, 14)), -1))
        for d in before.filters[1][0].kernels
    ]
    zeta = old[0] - 2 * pooling.T @ sum(m.T @ r for m, r in zip(matrices, misfit, strict=True))
    mean = (2 * scipy_codes(signal, after.filters[0][0].kernels)[0] + zeta) / 3
    assert np.allclose(after.codes[0][0][0], mean * (abs(mean) >= np.sqrt(2 * 0.02 * 2 / 3)))


def test_one_layer_is_p1_and_pooling_must_divide(rng):
    images = blocky(rng, (2, 15, 15))
    layered = odl_caol.learn_layers(images, [Layer((3, 3), 0.01)], max_iterations=4)
    assert layered.costs == pytest.approx(
        odl_caol.learn_filters(images, (3, 3), alpha=0.01, max_iterations=4).costs
    )
    with pytest.raises(ValueError, match=r"2 does not divide the shape \(15, 15\)"):
        odl_caol.learn_layers(images, [Layer((3, 3), 0.01)] * 2)
