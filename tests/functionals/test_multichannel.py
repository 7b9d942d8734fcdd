"""The regularizer across channels, and the learning of its filters."""

import pickle

import numpy as np
import odl
import pytest
from helpers import (
    WEIGHTINGS,
    blocky,
    dense,
    random_element,
    relative,
    scipy_codes,
    slope,
    weighted_space,
)

import odl_caol
from odl_caol import ConvolutionalRegularizer, MultichannelRegularizer, learn_channel_filters

KERNELS = odl_caol.dct_bank((2, 2)).kernels[1:]


def regularizer(rng, kind="plain", penalty="log", dtype=float):
    part = weighted_space(kind, (5, 4), dtype)
    terms = [
        ConvolutionalRegularizer(part, KERNELS, 0.1, penalty=penalty, weights=one)
        for one in (1, 2, 3, 0.5)
    ]
    return MultichannelRegularizer(part**3, rng.standard_normal((4, 3)) * [1, 5, 0.2], terms)


def test_its_value_is_that_of_the_filters_products(rng):
    functional, x = regularizer(rng), rng.standard_normal((3, 5, 4))
    codes = np.einsum("mc,ckij->mkij", functional.filters, [scipy_codes(one, KERNELS) for one in x])
    expected = np.array([1, 2, 3, 0.5]) @ (0.1 * np.log1p(codes**2 / 0.2)).sum(axis=(1, 2, 3))
    assert functional(x) == pytest.approx(expected)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", WEIGHTINGS)
def test_its_gradient_and_hessian_match_differences(kind, dtype, rng):
    functional = pickle.loads(pickle.dumps(regularizer(rng, kind, dtype=dtype)))
    x, direction = (random_element(functional.domain, rng) for _ in range(2))
    gradient = functional.gradient
    assert gradient(x).inner(direction).real == pytest.approx(slope(functional, x, direction), 1e-5)
    change = (gradient(x + 1e-6 * direction) - gradient(x - 1e-6 * direction)) / 2e-6
    assert gradient.derivative(x)(direction).dist(change) < 1e-4 * change.norm()


@pytest.mark.parametrize("seed", range(4))
def test_its_curvature_is_bounded(seed):
    functional = regularizer(np.random.default_rng(seed))
    stacked = MultichannelRegularizer(
        odl.rn((3, 5, 4)), functional.filters, functional.regularizers
    )
    hessian = dense(stacked.gradient.derivative(stacked.domain.zero()))
    assert np.linalg.eigvalsh(np.diag(functional.curvature_bound.ravel()) - hessian).min() > -1e-9


def test_the_proximal_of_a_convex_one_is_its_minimum(rng):
    functional = regularizer(rng, "cells", "hyperbola")
    point = random_element(functional.domain, rng)
    x = functional.proximal(0.05)(point)
    assert (functional.gradient(x) + (x - point) / 0.05).norm() < 1e-4 * functional.gradient(
        x
    ).norm()


@pytest.mark.parametrize("seed", range(4))
def test_learning_unmixes_sources_whose_edges_differ(seed):
    rng = np.random.default_rng(seed)
    steps = rng.standard_normal((3, 4000)) * (rng.random((3, 4000)) < 0.02)
    mixture = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    filters = learn_channel_filters(mixture @ steps.cumsum(axis=1), max_iterations=300)
    assert np.allclose(filters @ filters.T, np.eye(3))
    assert abs(filters @ mixture).max(axis=1).min() > 0.99


def test_colours_are_denoised_better_together(rng):
    part = odl.rn((30, 30))
    truth = np.multiply.outer([1, 0.8, 0.5], blocky(rng, part.shape))
    noisy = (part**3).element(list(truth + 0.4 * rng.standard_normal(truth.shape)))
    weak, strong = (
        ConvolutionalRegularizer(part, KERNELS, 1e-3, penalty="hyperbola", weights=one)
        for one in (10, 40)
    )
    together = MultichannelRegularizer(
        part**3, learn_channel_filters(noisy), [weak, strong, strong]
    )
    best_apart = min(
        relative([one.proximal(step)(channel).data for channel in noisy], truth)
        for one in (weak, strong)
        for step in (0.5, 1.0)
    )
    assert relative([one.data for one in together.proximal(1.0)(noisy)], truth) < 0.8 * best_apart


def test_what_does_not_fit_is_named(rng):
    part = odl.rn((5, 4))
    term = ConvolutionalRegularizer(part, KERNELS, 0.1)
    for filters, terms, words in [
        (np.eye(2), term, "column for each of the 3 channels"),
        (np.eye(3), [term] * 2, "as many regularizers"),
        (np.eye(3), ConvolutionalRegularizer(odl.rn((4, 4)), KERNELS, 0.1), "fits no channel"),
        (np.full((3, 3), np.nan), term, "filters"),
    ]:
        with pytest.raises(ValueError, match=words):
            MultichannelRegularizer(part**3, filters, terms)
    with pytest.raises(ValueError, match="shape"):
        learn_channel_filters(np.ones(3))
