import numpy as np
import odl
import pytest
import scipy.optimize
from odl import functionals

import odl_caol
from odl_caol import Block, History, WeightedLeastSquares, bpegm


@pytest.fixture
def problem(rng):
    matrix, data = rng.random((30, 8)), rng.random(30)
    return matrix, data, WeightedLeastSquares(odl.MatrixOperator(matrix), data)


@pytest.mark.parametrize("extrapolation", ["none", "bounded", "nesterov", "monotone"])
@pytest.mark.parametrize("diagonal", [False, True])
def test_solves_non_negative_least_squares(problem, extrapolation, diagonal):
    matrix, data, fit = problem
    x, constraint = fit.domain.zero(), functionals.IndicatorNonnegativity(fit.domain)
    bound = fit.diagonal_majorizer() if diagonal else None
    history = bpegm(
        Block(x, fit, constraint, bound, lam=1.2, extrapolation=extrapolation), 3000, tolerance=1e-7
    )
    assert history.converged
    assert history.changes[-1] < 1e-7 <= history.changes[-2]
    assert np.allclose(x.data, scipy.optimize.nnls(matrix, data)[0], atol=1e-4)
    if extrapolation in ("none", "monotone"):
        assert (np.diff(history.costs) <= 1e-13).all()


@pytest.mark.parametrize("restart", [False, True])
def test_follows_the_papers_algorithm_with_a_changing_majorizer(problem, restart):
    matrix, data, fit = problem
    bounds = [
        fit.diagonal_majorizer().data * (1 + 0.3 * np.cos(i + np.arange(8)) ** 2) for i in range(40)
    ]
    x, seen = fit.domain.zero(), []
    block = Block(x, fit, None, iter(bounds).__next__, lam=2.0)
    history = bpegm(
        block,
        40,
        restart=restart,
        restart_cosine=-0.7,
        callback=lambda x: seen.append(x.data.copy()),
    )
    now = before = np.zeros(8)
    theta, restarts = 1.0, 0
    for i, bound in enumerate(bounds):
        theta, old = (1 + np.sqrt(1 + 4 * theta**2)) / 2, theta
        point = now + (old - 1) / theta * 0.99 / 6 * np.sqrt(bounds[i - 1] / bound) * (now - before)
        new = point - matrix.T @ (matrix @ point - data) / (2 * bound)
        mapping, change = bound * (point - new), new - now
        if (
            i
            and restart
            and mapping @ change > -0.7 * np.linalg.norm(mapping) * np.linalg.norm(change)
        ):
            new, restarts = now - matrix.T @ (matrix @ now - data) / (2 * bound), restarts + 1
        before, now = now, new
        assert np.allclose(seen[i], now, rtol=1e-12, atol=1e-14)
    assert history.restarts == restarts


def test_momentum_is_faster_and_restarts(problem):
    *_, fit = problem
    plain, fast = (
        bpegm(Block(fit.domain.zero(), fit, extrapolation=kind), 5000, tolerance=1e-8)
        for kind in ("none", "nesterov")
    )
    assert fast.iterations < plain.iterations / 3
    assert fast.restarts > 0


def test_a_saved_history_continues_the_same_run(problem):
    *_, fit = problem
    whole, first, second = (
        Block(fit.domain.zero(), fit, extrapolation="nesterov") for _ in range(3)
    )
    expected = bpegm(whole, 20)
    saved = bpegm(first, 8).to_arrays([first])
    assert bpegm(second, 12, history=History.from_arrays(saved, [second])).costs == expected.costs
    assert second.x == whole.x


def test_a_history_without_its_momentum_continues_from_rest(problem):
    *_, fit = problem
    block = Block(fit.domain.zero(), fit, extrapolation="nesterov")
    history = bpegm(block, 8)
    fresh = bpegm(Block(block.x.copy(), fit, extrapolation="nesterov"), 5)
    history.drop_momentum()
    assert bpegm(block, 5, history=history).costs[8:] == fresh.costs


def test_matrix_majorizer_without_a_penalty_is_newtons_step(problem):
    matrix, data, fit = problem
    x = fit.domain.zero()
    bpegm(Block(x, fit, None, odl_caol.MatrixMajorizer(matrix.T @ matrix)), 1)
    assert np.allclose(x.data, np.linalg.lstsq(matrix, data)[0])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_mistakes_are_named(problem):
    *_, fit = problem
    x = fit.domain.one()
    with pytest.raises(FloatingPointError, match="majorizer"):
        bpegm(Block(x, fit, None, 1e-30), 100)
    assert np.isfinite(x.data).all()
    with pytest.raises(ValueError, match="needs a majorizer"):
        bpegm(Block(x, functionals.L2NormSquared(fit.operator.range) * fit.operator), 1)
    with pytest.raises(ValueError, match="lam must be at least 1"):
        Block(x, fit, lam=0.5)
    with pytest.raises(ValueError, match="L1Norm has no proximal in the metric"):
        bpegm(Block(x, fit, functionals.L1Norm(x.space), odl_caol.MatrixMajorizer(np.eye(8))), 1)
