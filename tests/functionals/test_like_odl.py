"""What ODL's own operators and functionals can do, ours can."""

import pickle

import numpy as np
import odl
import pytest
import scipy.optimize
from helpers import WEIGHTINGS, random_element, relative, small_geometry, weighted_space
from odl.applications import tomo

import odl_caol
from odl_caol.spaces.elements import array_of

BANK = odl_caol.random_bank((2, 3), 13)
BACKENDS = ["native", "astra_cpu", pytest.param("astra_cuda", marks=pytest.mark.gpu)]


def smooth_functionals(space, rng):
    blur = odl_caol.ConvolutionOperator(space, BANK.kernels[:2])
    field = rng.uniform(0.5, 2, space.shape)
    yield odl_caol.WeightedLeastSquares(blur, random_element(blur.range, rng), 2.0)
    yield odl_caol.LogPenalty(space, 0.7)
    yield odl_caol.HyperbolaPenalty(space, 0.7)
    yield odl_caol.FilterDiversity(space)
    for penalty, boundary in [("log", "symmetric"), ("hyperbola", "zero"), ("l0", "circular")]:
        yield odl_caol.ConvolutionalRegularizer(
            space,
            BANK,
            np.linspace(0.01, 0.1, 13),
            boundary,
            psi=field,
            penalty=penalty,
            weights=field,
        )
    if space.is_real:
        yield odl_caol.EdgePreservingRegularizer(space, 0.4, field)


def assert_same_after_pickling(operator, rng):
    x = random_element(operator.domain, rng)
    expected = array_of(operator(x))
    assert np.array_equal(array_of(pickle.loads(pickle.dumps(operator))(x)), expected)


def test_every_part_pickles_also_after_use(rng):
    space = weighted_space("cells", (6, 4))
    for linear in [
        odl_caol.ConvolutionOperator(space, BANK),
        odl_caol.FilterConvolutionOperator(random_element(space, rng), (2, 2), 3),
        odl_caol.AveragePooling(space, 2),
    ]:
        assert_same_after_pickling(linear.adjoint, rng)
        assert_same_after_pickling(linear, rng)
    assert_same_after_pickling(odl_caol.Autoencoder(space, BANK, 0.01), rng)
    for smooth in smooth_functionals(space, rng):
        for part in (smooth.gradient, smooth.gradient.derivative(space.one()), smooth):
            assert_same_after_pickling(part, rng)
    for penalty in [
        odl_caol.L0Norm(space),
        odl_caol.HyperbolaPenalty(space, 0.5),
        odl_caol.IndicatorTightFrame(space),
        odl_caol.IndicatorFilterNorm(space),
    ]:
        assert_same_after_pickling(penalty.proximal(0.3), rng)
        assert_same_after_pickling(penalty, rng)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("detector", ["flat", "arc", "parallel"])
def test_a_ray_transform_pickles_renews_its_back_end_and_labels_its_axes(backend, detector, rng):
    if backend not in odl_caol.available_backends():
        pytest.skip("ASTRA is not installed")
    space, geometry = odl_caol.image_space(12, 9.0), small_geometry(detector, 5, cells=30)
    rays = {"rays_per_cell": 3} if backend == "native" else {}
    operator, x = odl_caol.ray_transform(space, geometry, backend, **rays), rng.random((12, 12))
    for part in (operator.adjoint, operator, odl_caol.WeightedLeastSquares(operator, 1.0).gradient):
        assert_same_after_pickling(part, rng)
    before, cached = operator(x), operator.get_impl()
    assert operator.get_impl(use_cache=False) is not cached
    assert operator(x) == before
    odls = tomo.RayTransform(space, geometry.to_odl(), impl=cached)
    assert operator.range.axis_labels == odls.range.axis_labels


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_hessians_are_the_gradients_differences(weighting, dtype, rng):
    space = weighted_space(weighting, (6, 5), dtype)
    x, direction = random_element(space, rng), random_element(space, rng)
    for functional in smooth_functionals(space, rng):
        gradient = functional.gradient
        change = (gradient(x + 1e-7 * direction) - gradient(x - 1e-7 * direction)) / 2e-7
        assert relative(gradient.derivative(x)(direction).data, change.data) < 1e-6


def test_odls_newton_solver_finds_the_stationary_point(rng):
    space = weighted_space("cells", (6, 5))
    cost = (
        odl_caol.WeightedLeastSquares(odl.IdentityOperator(space), random_element(space, rng))
        + 0.5 * odl_caol.ConvolutionalRegularizer(space, BANK, 0.1, penalty="hyperbola")
        + 0.1 * odl_caol.EdgePreservingRegularizer(space, 2.0)
    )
    x = space.zero()
    odl.solvers.newtons_method(cost, x, maxiter=7)
    assert cost.gradient(x).norm() < 1e-7 * cost.gradient(space.zero()).norm()


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_conjugates_are_the_supremum_that_scipy_finds(weighting, rng):
    space = weighted_space(weighting, (3, 2))
    data, weights = random_element(space, rng), rng.uniform(1, 2, (3, 2))
    slope = space.element(rng.uniform(-0.6, 0.6, (3, 2)))
    for functional in [
        odl_caol.HyperbolaPenalty(space, 0.8),
        odl_caol.WeightedLeastSquares(odl.ScalingOperator(space, 3.0), data, weights),
    ]:
        least = scipy.optimize.minimize(
            lambda x, f=functional: (
                f(x.reshape(3, 2)) - slope.inner(space.element(x.reshape(3, 2)))
            ),
            np.zeros(6),
        )
        assert functional.convex_conj(slope) == pytest.approx(-least.fun, abs=1e-6)
        assert functional.convex_conj.convex_conj is functional
    assert odl_caol.HyperbolaPenalty(space, 0.1).convex_conj(slope) == np.inf


def test_least_squares_as_the_data_term_of_a_primal_dual_solver():
    space = odl.rn(2)
    fit = odl_caol.WeightedLeastSquares(odl.IdentityOperator(space), [1.0, 2.0], [4.0, 0.0])
    assert (fit.convex_conj([2.0, 0.0]), fit.convex_conj([0.0, 1.0])) == (2.5, np.inf)
    x, size = space.one(), odl.functionals.L2NormSquared(space)
    odl.solvers.pdhg(x, size, fit, odl.IdentityOperator(space), 200, tau=0.9, sigma=0.9)
    assert x.data == pytest.approx([2 / 3, 0])
    wide = odl_caol.WeightedLeastSquares(odl_caol.AveragePooling(space, 2), 1.0)
    with pytest.raises(NotImplementedError, match="has an inverse"):
        wide.convex_conj(x)


@pytest.mark.parametrize("space", [odl.rn(3), odl.uniform_discr(0, 1, 3), odl.rn(3) ** 2])
def test_only_a_numpy_scalar_times_an_element_is_mended(space):
    odl_caol.L0Norm(space)
    x = space.one()
    assert np.float64(2) * x == np.float32(2) * x == x + x
    for operation in (np.ones(3).__eq__, np.ones(3).__mul__, np.float64(1).__eq__, np.sin):
        with pytest.raises(RuntimeError, match="convert an ODL object"):
            operation(x)
