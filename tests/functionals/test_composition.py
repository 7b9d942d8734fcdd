"""Our parts in ODL's own algebra and solvers."""

import numpy as np
import odl
import pytest
import scipy.optimize
from helpers import blocky, dense, random_element, relative, slope
from odl import functionals

import odl_caol

SPACE = odl.uniform_discr([0, 0], [1, 2], (9, 12))
BANK = odl_caol.dct_bank((2, 2))
IDENTITY = odl.IdentityOperator(SPACE)


def test_sums_scalings_translations_and_products(rng):
    regularizer = odl_caol.ConvolutionalRegularizer(SPACE, BANK, 0.1, penalty="log")
    analysis = odl_caol.ConvolutionOperator(SPACE, BANK)
    x, shift, direction = (random_element(SPACE, rng) for _ in range(3))
    fit = odl_caol.WeightedLeastSquares(
        odl.BroadcastOperator(analysis, IDENTITY), [analysis(shift), shift]
    )
    assert fit(x) == pytest.approx(x.dist(shift) ** 2)
    total = 3 * regularizer.translated(shift) + fit + regularizer * 2.0
    assert total(x) == pytest.approx(3 * regularizer(x - shift) + fit(x) + regularizer(2 * x))
    assert slope(total, x, direction) == pytest.approx(total.gradient(x).inner(direction))
    both = functionals.SeparableSum(
        odl_caol.L0Norm(analysis.range), 2 * odl_caol.L0Norm(SPACE).translated(shift)
    )
    codes, image = both.proximal(0.125)([analysis(x), x])
    assert np.array_equal(codes.asarray() != 0, abs(analysis(x).asarray()) >= 0.5)
    assert np.allclose(image.data, np.where(abs((x - shift).data) >= 0.5**0.5, x.data, shift.data))


@pytest.mark.parametrize(
    "solver", [odl.solvers.proximal_gradient, odl.solvers.accelerated_proximal_gradient]
)
def test_proximal_gradient_methods_find_lbfgs_minimum(rng, solver):
    noisy = SPACE.element(blocky(rng, SPACE.shape))
    smooth = odl_caol.WeightedLeastSquares(IDENTITY, noisy)
    smooth += 2 * odl_caol.ConvolutionalRegularizer(SPACE, BANK, 0.01, penalty="hyperbola")
    x = SPACE.zero()
    solver(x, functionals.IndicatorNonnegativity(SPACE), smooth, 1 / smooth.grad_lipschitz, 80)
    matrix = dense(odl_caol.ConvolutionOperator(SPACE, BANK))

    def cost(v):
        root, error = np.sqrt(1 + (matrix @ v) ** 2 / 0.02), v - noisy.data.ravel()
        return error @ error / 2 + 0.04 * root.sum(), error + 2 * matrix.T @ (matrix @ v / root)

    best = scipy.optimize.minimize(
        cost, np.zeros(SPACE.size), jac=True, bounds=[(0, None)] * SPACE.size, tol=1e-14
    )
    assert relative(x.data.ravel(), best.x) < 1e-5


def test_l0_parts_descend_in_proximal_gradient(rng):
    noisy = SPACE.element(blocky(rng, SPACE.shape))
    smooth = odl_caol.WeightedLeastSquares(IDENTITY, noisy) + odl_caol.ConvolutionalRegularizer(
        SPACE, BANK, 0.01
    )
    sparsity, x, costs = 0.05 * odl_caol.L0Norm(SPACE), noisy.copy(), []
    odl.solvers.proximal_gradient(
        x,
        sparsity,
        smooth,
        1 / smooth.grad_lipschitz,
        15,
        callback=lambda x: costs.append((smooth + sparsity)(x)),
    )
    assert (np.diff(costs) <= 1e-12).all()
    assert 0 < np.count_nonzero(x.data) < x.size


@pytest.mark.parametrize("name", ["pdhg", "admm_linearized"])
def test_splitting_methods_solve_the_l1_problem_and_run_with_l0(rng, name):
    clean = np.kron(rng.standard_normal((3, 2)), np.ones((3, 6)))
    noisy = SPACE.element(clean + 0.1 * rng.standard_normal(SPACE.shape))
    analysis = odl_caol.ConvolutionOperator(SPACE, BANK.kernels[1:])
    fit = 0.5 * functionals.L2NormSquared(SPACE).translated(noisy)

    def solve(penalty, steps, iterations):
        x = noisy.copy()
        getattr(odl.solvers, name)(x, fit, penalty, analysis, niter=iterations, **steps)
        return x.data

    matrix = dense(analysis)
    dual = scipy.optimize.lsq_linear(matrix.T, noisy.data.ravel(), (-0.1, 0.1), tol=1e-12).x
    convex = solve(0.1 * functionals.L1Norm(analysis.range), {"tau": 0.9, "sigma": 1.0}, 200)
    assert relative(convex.ravel(), noisy.data.ravel() - matrix.T @ dual) < 2e-3
    steps = {"tau": 0.2, "sigma": 4.0} if name == "pdhg" else {"tau": 0.2, "sigma": 0.25}
    assert relative(
        solve(0.03 * odl_caol.L0Norm(analysis.range), steps, 60), clean
    ) < 0.7 * relative(noisy.data, clean)
