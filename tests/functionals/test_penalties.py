import itertools

import numpy as np
import odl
import pytest
from helpers import (
    SCIPY_MODES,
    WEIGHTINGS,
    dense,
    noise,
    random_element,
    relative,
    slope,
    weighted_space,
)
from hypothesis import given
from hypothesis import strategies as st

import odl_caol
from odl_caol import ConvolutionalRegularizer, ConvolutionOperator, L0Norm
from odl_caol.spaces.elements import array_of, element_of

weightings, seeds = st.sampled_from(WEIGHTINGS), st.integers(0, 999)
boundaries = st.sampled_from(list(SCIPY_MODES))
SMOOTH = {"log": odl_caol.LogPenalty, "hyperbola": odl_caol.HyperbolaPenalty}


@given(
    weightings, st.sampled_from([(), (2,), (3,), (2, 3)]), st.sampled_from([float, complex]), seeds
)
def test_l0_proximal_beats_every_support(weighting, weight_shape, dtype, seed):
    rng = np.random.default_rng(seed)
    space = odl.ProductSpace(weighted_space(weighting, (3,), dtype), 2, weighting=[0.5, 3.0])
    norm, x = L0Norm(space, rng.uniform(0, 2, weight_shape)), random_element(space, rng)

    def cost(z):
        return 0.7 * norm(z).real + z.dist(x) ** 2 / 2

    supports = np.reshape(list(itertools.product((0, 1), repeat=6)), (-1, 2, 3))
    best = min(cost(element_of(space, support * array_of(x))) for support in supports)
    assert cost(norm.proximal(0.7)(x)) == pytest.approx(best)


def test_l0_counts_with_the_cell_volume_and_thresholds_per_filter():
    space = odl.uniform_discr(0, 1, 4)
    assert L0Norm(space)([0, 2, 0, -1]) == 0.5
    assert L0Norm(space).proximal(2.0)([1.99, 2.0, -2.01, 0]).data.tolist() == [0, 2.0, -2.01, 0]
    result = L0Norm(space**2, [0.5, 8]).proximal(1.0)([[2] * 4, [2] * 4])
    assert result.asarray().tolist() == [[2] * 4, [0] * 4]
    with pytest.raises(ValueError, match=r"shape \(5,\)"):
        L0Norm(space**2, np.ones(5))


@given(
    weightings, boundaries, st.sampled_from(["l0", *SMOOTH]), st.booleans(), st.booleans(), seeds
)
def test_regularizer_equals_the_plain_composition(weighting, boundary, penalty, tight, real, seed):
    rng, dtype = np.random.default_rng(seed), float if real else complex
    space = weighted_space(weighting, (9, 11), dtype)
    bank = odl_caol.random_bank((2, 3), 7, seed) if tight else noise(rng, (4, 2, 3), dtype) / 3
    analysis, x = ConvolutionOperator(space, bank, boundary), random_element(space, rng)
    fused = ConvolutionalRegularizer(space, bank, 0.08, boundary, penalty=penalty)
    if penalty == "l0":
        sparsity = 0.08 * L0Norm(analysis.range)
        codes = sparsity.proximal(1.0)(analysis(x))
        value = analysis(x).dist(codes) ** 2 / 2 + sparsity(codes)
        gradient = analysis.adjoint(analysis(x) - codes)
    else:
        plain = SMOOTH[penalty](analysis.range, 0.4) * analysis
        value, gradient = plain(x), plain.gradient(x)
    assert fused(x) == pytest.approx(value, rel=1e-11)
    assert relative(fused.gradient(x).data, gradient.data) < 1e-11
    direction = random_element(space, rng)
    assert slope(fused, x, direction, 1e-7) == pytest.approx(
        gradient.inner(direction).real, abs=1e-5
    )


@given(weightings, boundaries, st.booleans(), st.sampled_from([(), (6,), (5, 7)]), seeds)
def test_curvature_bound_majorizes_the_hessian(weighting, boundary, tight, weight_shape, seed):
    rng, space = np.random.default_rng(seed), weighted_space(weighting, (5, 7))
    bank = odl_caol.random_bank((2, 3), seed=seed) if tight else rng.standard_normal((6, 2, 3))
    weights = rng.uniform(0.1, 2, weight_shape)
    quadratic = ConvolutionalRegularizer(space, bank, 1e9, boundary, weights=weights)
    hessian = dense(quadratic.gradient)
    bound = np.broadcast_to(quadratic.curvature_bound, space.shape).ravel()
    assert np.linalg.eigvals(hessian / bound[:, None]).real.max() < 1 + 1e-9
    assert np.linalg.eigvals(hessian).real.max() < quadratic.grad_lipschitz * (1 + 1e-9)


def test_grad_lipschitz_is_sharp_on_a_circle(rng):
    space = odl.uniform_discr([0, 0], [1, 3], (6, 8))
    assert ConvolutionalRegularizer(
        space, odl_caol.dct_bank((3, 3)), 1
    ).grad_lipschitz == pytest.approx(1)
    kernels = rng.standard_normal((2, 3, 3))
    largest = np.linalg.norm(dense(ConvolutionOperator(space, kernels)), 2) ** 2
    assert ConvolutionalRegularizer(space, kernels, 1).grad_lipschitz == pytest.approx(largest)


def test_thresholds_per_filter_and_pixel(rng):
    space, bank = odl.rn((8, 9)), odl_caol.dct_bank((2, 2))
    x, alpha, psi = random_element(space, rng), rng.uniform(0, 0.3, 4), rng.uniform(0, 2, (8, 9))
    codes = ConvolutionOperator(space, bank)(x).asarray()
    expected = np.minimum(codes**2 / 2, alpha[:, None, None] * psi).sum()
    assert ConvolutionalRegularizer(space, bank, alpha, psi=psi)(x) == pytest.approx(expected)


@given(st.sampled_from(list(SMOOTH)), st.floats(0.01, 60), seeds)
def test_smooth_penalties_have_a_global_proximal_and_a_valid_majorizer(name, sigma, seed):
    rng, penalty = np.random.default_rng(seed), SMOOTH[name](odl.rn(1), 1.0)
    point, trials = rng.uniform(-20, 20), np.linspace(-20, 20, 20001)
    values = np.log1p(trials**2) / 2 if name == "log" else np.sqrt(1 + trials**2) - 1
    found = penalty.proximal(sigma)([point])
    best = (sigma * values + (trials - point) ** 2 / 2).min()
    assert sigma * penalty(found) + (found.data[0] - point) ** 2 / 2 <= best + 1e-9
    step = trials - point
    parabola = (
        penalty([point])
        + penalty.gradient([point]).data * step
        + penalty.grad_lipschitz * step**2 / 2
    )
    assert (parabola >= values - 1e-9).all()


def test_edge_preserving_value_gradient_and_majorizer(rng):
    space, kappa = odl.rn((4, 5)), rng.uniform(0.5, 2, (4, 5))
    regularizer, x = (
        odl_caol.EdgePreservingRegularizer(space, 0.3, kappa),
        random_element(space, rng),
    )
    expected = 0
    for j, k in itertools.combinations(np.ndindex(4, 5), 2):
        if (distance := np.hypot(j[0] - k[0], j[1] - k[1])) < 1.5:
            t = abs(x.data[j] - x.data[k]) / 0.3
            expected += np.sqrt(kappa[j] * kappa[k]) / distance * 0.09 * (t - np.log1p(t))
    assert regularizer(x) == pytest.approx(expected)
    direction = random_element(space, rng)
    assert slope(regularizer, x, direction) == pytest.approx(
        regularizer.gradient(x).inner(direction)
    )
    hessian = dense(odl_caol.EdgePreservingRegularizer(space, 1e12, kappa).gradient)
    assert np.linalg.eigvalsh(np.diag(regularizer.curvature_bound.ravel()) - hessian).min() > 0


def test_weighted_least_squares_against_a_matrix(rng):
    matrix, data, weights = rng.random((7, 4)), rng.random(7), rng.random(7)
    fit, x = odl_caol.WeightedLeastSquares(odl.MatrixOperator(matrix), data, weights), rng.random(4)
    hessian = matrix.T @ (weights[:, None] * matrix)
    assert fit(x) == pytest.approx(weights @ (matrix @ x - data) ** 2 / 2)
    assert np.allclose(fit.gradient(x).data, matrix.T @ (weights * (matrix @ x - data)))
    assert 1 <= fit.grad_lipschitz / np.linalg.eigvalsh(hessian)[-1] <= 1.06
    assert np.linalg.eigvalsh(np.diag(fit.diagonal_majorizer().data) - hessian).min() > -1e-12
    with pytest.raises(ValueError, match="weights must not be negative"):
        odl_caol.WeightedLeastSquares(fit.operator, data, -weights)
