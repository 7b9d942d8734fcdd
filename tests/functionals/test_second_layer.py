"""Banks with a second layer: the functional, its file, and its training."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import odl
import pytest
from helpers import (
    TRUTH,
    noise,
    random_element,
    relative,
    scipy_codes,
    slope,
    small_geometry,
    small_scan,
    weighted_space,
)

import odl_caol
from odl_caol import ConvolutionalRegularizer, FilterBank
from odl_caol.filters.second_layer import with_second_layer
from odl_caol.kernels.folding import folded
from odl_caol.learning.mixed_descent import MixedDescent, cost_gradient

POTENTIALS = {
    "log": lambda ratio: np.log1p(ratio**2) / 2,
    "hyperbola": lambda ratio: np.sqrt(1 + ratio**2) - 1,
    "l0": lambda ratio: np.minimum(ratio, 1) ** 2 / 2,
}


def mixed_bank(rng, shape=(3, 4), dtype=float):
    factors = {"weights": rng.uniform(0.5, 2, 7), "thresholds": rng.uniform(1, 6, 7)}
    return FilterBank(noise(rng, (6, *shape), dtype), mixing=rng.random((7, 6)) ** 3, **factors)


@pytest.mark.parametrize("penalty", POTENTIALS)
@pytest.mark.parametrize("boundary", ["circular", "symmetric", "zero"])
@pytest.mark.parametrize(("shape", "taps"), [((37, 21), (3, 4)), ((9, 23, 5), (2, 3, 3))])
def test_the_cost_is_that_of_its_formula(penalty, boundary, shape, taps, rng):
    bank, space = mixed_bank(rng, taps), odl.rn(shape)
    regularizer, x = (
        ConvolutionalRegularizer(space, bank, 0.5, boundary, penalty=penalty),
        random_element(space, rng),
    )
    sizes = np.sqrt(bank.mixing @ scipy_codes(x.data, bank.kernels, boundary).reshape(6, -1) ** 2)
    terms = POTENTIALS[penalty](sizes / bank.thresholds[:, None]).sum(axis=1)
    assert regularizer(x) == pytest.approx(terms @ (bank.weights * bank.thresholds**2))
    direction = random_element(space, rng)
    assert regularizer.gradient(x).inner(direction) == pytest.approx(
        slope(regularizer, x, direction), rel=1e-5
    )


@pytest.mark.parametrize("flaw", [0, 1e-6])
@pytest.mark.parametrize(
    ("shape", "taps"), [((50,), (9,)), ((37, 21), (5, 4)), ((9, 23, 17), (3, 4, 5))]
)
def test_even_and_odd_filters_are_folded_without_loss(shape, taps, flaw, rng):
    kernels = noise(rng, (23, *taps), float)
    for axis in range(1, kernels.ndim):
        signs = rng.choice([-1, 1], 23).reshape(-1, *[1] * len(taps))
        kernels = kernels + signs * np.flip(kernels, axis)
    kernels[3] += flaw * rng.normal(size=taps)
    assert (len(folded(kernels, np.dtype(float))[1]) > 0) == (len(taps) > 1)
    bank, space = FilterBank(kernels, mixing=rng.random((7, 23)) ** 3), odl.rn(shape)
    regularizer = ConvolutionalRegularizer(space, bank, 0.5, "zero", penalty="log")
    x = random_element(space, rng)
    codes = scipy_codes(x.data, kernels, "zero")
    growth = 1 + np.tensordot(bank.mixing, codes**2, 1)
    assert regularizer(x) == pytest.approx(np.log(growth).sum() / 2, rel=1e-12)
    pulls, direction = (
        codes * np.tensordot(bank.mixing.T, 1 / growth, 1),
        random_element(space, rng),
    )
    expected = np.vdot(pulls, scipy_codes(direction.data, kernels, "zero"))
    assert regularizer.gradient(x).inner(direction) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("weighting", ["cells", "array"])
def test_the_hessian_and_the_majorizer_hold(weighting, dtype, rng):
    space = weighted_space(weighting, (8, 9), dtype)
    regularizer = ConvolutionalRegularizer(space, mixed_bank(rng, dtype=dtype), 0.5, penalty="log")
    x, step = random_element(space, rng), random_element(space, rng)
    change = (regularizer.gradient(x + 1e-6 * step) - regularizer.gradient(x - 1e-6 * step)) / 2e-6
    assert relative(regularizer.gradient.derivative(x)(step).data, change.data) < 1e-6
    for point, size in [(0 * x, 1e-3), (x, 0.1), (x, 10)]:
        curved = space.element(regularizer.curvature_bound * step.data).inner(step).real
        bound = (
            regularizer(point)
            + size * regularizer.gradient(point).inner(step).real
            + size**2 * curved / 2
        )
        assert regularizer(point + size * step) <= bound


def test_a_file_keeps_both_layers_and_a_plain_bank_stays_at_version_1(tmp_path, rng):
    sample = odl_caol.load_filters(Path(__file__).parents[1] / "samples" / "filters_v2.npz")
    assert sample.mixing.tolist() == [[1, 0], [0.5, 0.25], [0, 2]]
    assert sample.laws.shape == (7, 2) and sample.laws[6, 1] == 13 / 16
    convex = odl_caol.load_filters(Path(__file__).parents[1] / "samples" / "filters_v3.npz")
    assert convex.has_convex_term and not sample.has_convex_term and convex.laws[8, 1] == 17 / 16
    for bank, version in [(convex, 3), (sample, 2), (odl_caol.dct_bank((2, 2)), 1)]:
        odl_caol.save_filters(tmp_path / "a.npz", bank)
        assert f'"version": {version}' in str(np.load(tmp_path / "a.npz")["header"])
        again = odl_caol.load_filters(tmp_path / "a.npz").arrays
        assert all(np.array_equal(again[name], one) for name, one in bank.arrays.items())
    with pytest.raises(ValueError, match="mixing"):
        replace(sample, mixing=-sample.mixing)


def test_a_second_layer_carried_over_to_its_own_filters_is_the_same(rng):
    trained = odl_caol.load_filters("balanced")
    carried = with_second_layer(FilterBank(3 * trained.kernels[::-1]), trained)
    x, space = 0.03 * rng.standard_normal((16, 16)), odl.rn((16, 16))
    ours, theirs = (
        ConvolutionalRegularizer(space, one, 0.5, penalty="log") for one in (carried, trained)
    )
    assert ours(x) == pytest.approx(theirs(x), rel=1e-5)


@pytest.mark.parametrize(("name", "shape"), [("balanced", (12, 12)), ("volume", (4, 8, 8))])
def test_the_gradient_by_a_banks_free_values(name, shape, rng):
    descent, image = MixedDescent(odl_caol.load_filters(name)), 0.03 * rng.standard_normal(shape)

    def cost():
        return ConvolutionalRegularizer(
            odl.rn(shape), descent.bank(), 0.5, "symmetric", penalty="log"
        )(image)

    by_bank = cost_gradient(bank := descent.bank(), image, "symmetric")
    by_bank["laws"] = np.zeros(bank.laws.shape)
    by_bank["laws"][: len(by_bank["factors"]), 0] = by_bank["factors"]
    for key, gradient in descent.gradient(by_bank).items():
        direction, costs = rng.standard_normal(gradient.shape), []
        for step in (1e-6, -2e-6):
            descent.values[key] = descent.values[key] + step * direction
            costs.append(cost())
        assert np.vdot(gradient, direction) == pytest.approx((costs[0] - costs[1]) / 2e-6, rel=1e-3)


def test_training_mends_a_bank_that_is_too_weak_and_resumes(tmp_path):
    shipped, scan = (
        odl_caol.load_filters("balanced"),
        small_scan(small_geometry(views=16), photons=1e4),
    )
    weak = replace(shipped, weights=shipped.weights / 20)
    options = {"keep_lesions": False, "learning_rate": 0.05, "steps": 25}
    trained = odl_caol.train_on_scans([(scan, TRUTH)], weak, 16, **options)
    other = odl_caol.random_phantom(256, 9)
    unseen = odl_caol.simulate_scan(other, 1.0, scan.geometry, 1e4, size=64)
    before, after = (
        odl_caol.compare(odl_caol.reconstruct(unseen, filters=one), other).rmse_hu
        for one in (weak, trained.filters)
    )
    assert after < 0.9 * before

    def interrupt(done, _):
        if done == 2:
            raise KeyboardInterrupt

    options |= {"checkpoint": tmp_path / "state", "keep_lesions": True}
    with pytest.raises(KeyboardInterrupt):
        odl_caol.train_on_scans([(scan, TRUTH)], weak, 3, callback=interrupt, **options)
    resumed, whole = (
        odl_caol.train_on_scans([(scan, TRUTH)], weak, 3, **options | one)
        for one in ({}, {"checkpoint": None})
    )
    assert np.array_equal(resumed.filters.kernels, whole.filters.kernels)
