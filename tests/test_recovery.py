import numpy as np
import odl
import pytest
from helpers import WEIGHTINGS, blocky, caol_cost, relative, small_geometry, weighted_space

import odl_caol
from odl_caol.spaces.elements import ArrayOperator


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("kind", ["tight", "diverse", "transform"])
def test_the_papers_cost_never_rises_in_any_weighting(rng, weighting, kind):
    truth, space = blocky(rng, (12, 15)), weighted_space(weighting, (12, 15))
    learn = odl_caol.learn_square_transform if kind == "transform" else odl_caol.learn_filters
    options = {"num_filters": 5, "diversity": 1.0} if kind == "diverse" else {}
    bank = learn(truth, (2, 3), alpha=0.01, max_iterations=5, **options).filters
    blur, weights = (
        odl_caol.ConvolutionOperator(space, rng.random((1, 2, 2))),
        rng.random((1, 12, 15)),
    )
    data = blur(truth).asarray()
    result = odl_caol.recover(
        blur,
        data,
        bank,
        alpha=0.01,
        gamma=2,
        weights=weights,
        constraint=(-1, 1),
        boundary="zero",
        momentum=False,
        iterations=15,
    )
    x = result.image.data
    expected = (weights * (blur(x).asarray() - data) ** 2).sum() / 2 + 2 * caol_cost(
        [x], bank.kernels, 0.01, "zero"
    )
    assert result.history.costs[-1] == pytest.approx(expected)
    assert (np.diff(result.history.costs) <= 1e-12).all()
    assert abs(x).max() == 1


def test_any_constraint_set(rng):
    space = odl.rn((9, 9))
    ball = odl.functionals.IndicatorLpUnitBall(space, 2)
    data, bank = 5 * blocky(rng, (9, 9)), odl_caol.dct_bank((2, 2))
    result = odl_caol.recover(
        odl.IdentityOperator(space), data, bank, alpha=1e9, gamma=1, constraint=ball
    )
    assert relative(result.image.data, data / np.linalg.norm(data)) < 1e-6


def test_a_volume_with_a_slice_wise_projector_and_3d_filters(rng):
    plane = odl_caol.ray_transform(
        odl_caol.image_space(32, 8.0), small_geometry(views=12), "native"
    )
    space = odl.uniform_discr([-128, -128, 0], [128, 128, 48], (32, 32, 6), dtype="float32")
    tracer = plane.get_impl()
    operator = ArrayOperator(
        space,
        odl.rn((12, 112, 6), dtype="float32"),
        lambda x: np.dstack([tracer.project(x[..., z]) for z in range(6)]),
        lambda y: np.dstack([tracer.back_project(y[..., z]) for z in range(6)]),
    )
    truth = np.dstack([odl_caol.random_phantom(32)] * 6)
    data = operator(truth).data + 0.2 * rng.standard_normal(operator.range.shape)
    options = {
        "alpha": 5e-8,
        "constraint": (0, None),
        "majorizer": "diagonal",
        "penalty": "hyperbola",
    }
    errors = [
        relative(
            odl_caol.recover(
                operator, data, odl_caol.dct_bank(shape).kernels[1:], gamma=3e3, **options
            ).image.data,
            truth,
        )
        for shape in [(2, 2, 2), (2, 2, 1)]
    ]
    assert errors[0] < errors[1] < 0.4


def test_senseless_requests_are_refused():
    bank = odl_caol.dct_bank((2, 2))
    with pytest.raises(ValueError, match="real space"):
        odl_caol.recover(
            odl.IdentityOperator(odl.cn((4, 4))),
            np.ones((4, 4)),
            bank,
            alpha=1,
            gamma=1,
            constraint=(0, 1),
        )
    with pytest.raises(ValueError, match=r"shape \(4, 4\), got \(4, 3\)"):
        odl_caol.recover(
            odl.IdentityOperator(odl.rn((4, 4))), np.ones((4, 3)), bank, alpha=1, gamma=1
        )
