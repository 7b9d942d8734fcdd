import numpy as np
import odl
import pytest
import scipy.linalg
import scipy.optimize
from helpers import WEIGHTINGS, noise, random_element, slope, weighted_space
from hypothesis import given
from hypothesis import strategies as st

import odl_caol
from odl_caol import IndicatorFilterNorm, IndicatorTightFrame
from odl_caol.functionals.diversity import minimize_on_sphere

seeds, dtypes = st.integers(0, 999), st.sampled_from([float, complex])


@given(st.integers(6, 9), dtypes, seeds)
def test_tight_frame_proximal_is_scipys_polar_factor(count, dtype, seed):
    space = weighted_space("cells", (count, 2, 3), dtype)
    constraint, x = IndicatorTightFrame(space), random_element(space, np.random.default_rng(seed))
    nearest = constraint.proximal(3.0)(x)
    assert np.allclose(
        nearest.data.reshape(count, 6), scipy.linalg.polar(x.data.reshape(count, 6))[0] / 6**0.5
    )
    assert (constraint(nearest), constraint(x)) == (0, np.inf)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_tight_frame_proximal_is_nearest_in_the_spaces_norm(rng, weighting):
    space = weighted_space(weighting, (3, 2))
    x = random_element(space, rng)

    def distance(flat):
        return x.dist(space.element(scipy.linalg.polar(flat.reshape(3, 2))[0] / 2**0.5))

    best = scipy.optimize.minimize(distance, x.data.ravel()).fun
    assert x.dist(IndicatorTightFrame(space).proximal(1.0)(x)) == pytest.approx(best, abs=1e-6)


def test_constraints_work_on_a_power_space(rng):
    space = odl.rn((2, 2)) ** 5
    nearest = IndicatorTightFrame(space).proximal(1.0)(random_element(space, rng))
    assert odl_caol.FilterBank(nearest.asarray()).is_tight_frame()


@given(dtypes, st.sampled_from([0, 1e-12, 1e-6, 1]), st.sampled_from([0.01, 1, 100]), seeds)
def test_sphere_step_meets_the_conditions_of_a_global_minimum(dtype, lowest_part, size, seed):
    rng = np.random.default_rng(seed)
    root = noise(rng, (5, 5), dtype)
    matrix = root @ root.conj().T
    values, vectors = np.linalg.eigh(matrix)
    linear = size * vectors @ (noise(rng, 5, dtype) * [lowest_part, 1, 1, 1, 1])
    d = minimize_on_sphere(matrix, linear, 0.5, noise(rng, 5, dtype))
    multiplier = np.vdot(d, linear - matrix @ d).real / 0.25
    assert np.linalg.norm(d) == pytest.approx(0.5, rel=1e-14)
    assert np.allclose(matrix @ d + multiplier * d, linear, atol=1e-8)
    assert multiplier > -values[0] - 1e-8


def test_hard_case_has_a_negative_multiplier():
    d = minimize_on_sphere(np.diag([1.0, 3.0]), np.array([0.0, 1.0]), 1.0, np.array([-1.0, 0.0]))
    assert np.allclose(d, [-(0.75**0.5), 0.5])


def test_diversity_proximal_is_stationary_so_pairs_count_twice(rng):
    space, beta = odl.rn((3, 4)), 5.0
    x, diversity = random_element(space, rng), odl_caol.FilterDiversity(space)
    d = IndicatorFilterNorm(space, beta).proximal(1.0)(x)
    gradient = (d - x + beta / 2 * diversity.gradient(d)).data
    assert np.allclose((d.data**2).sum(axis=1), 0.25)
    assert np.allclose(
        gradient, 4 * d.data * (gradient * d.data).sum(axis=1, keepdims=True), atol=1e-9
    )
    assert IndicatorFilterNorm(space, beta)(d) == pytest.approx(beta / 2 * diversity(d))


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_diversity_value_and_gradient(rng, weighting):
    space = weighted_space(weighting, (3, 2, 2), complex)
    diversity, x, direction = (
        odl_caol.FilterDiversity(space),
        *(random_element(space, rng) for _ in "xd"),
    )
    matrix = x.data.reshape(3, 4).T
    assert diversity(x) == pytest.approx((abs(matrix.conj().T @ matrix - np.eye(3) / 4) ** 2).sum())
    assert slope(diversity, x, direction) == pytest.approx(
        diversity.gradient(x).inner(direction).real
    )
