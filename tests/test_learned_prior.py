"""`recover`, `learned_prior` and `denoise` with no parameter."""

from functools import cache

import numpy as np
import odl
import pytest
import scipy.optimize
from helpers import WEIGHTINGS, relative, weighted_space
from inverse_problems import KINDS, drawn
from odl.applications import tomo
from recovery import best_tv, picture

import odl_caol
from odl_caol import denoise, learned_prior, recover

SIGMA = 0.05


@cache
def photograph():
    truth = picture("camera", 48)
    return truth, truth + SIGMA * np.random.default_rng(0).standard_normal(truth.shape)


def blur_on(space):
    return odl_caol.ConvolutionOperator(space, [np.full((3, 3), 1 / 9)], "symmetric")


def blurred(operator):
    noise = photograph()[1] - photograph()[0]
    return operator(photograph()[0]).asarray() + 0.2 * noise


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_it_keeps_up_with_tv_that_is_tuned_on_the_truth(kind, seed):
    case = drawn(kind, picture("camera", 48), np.random.default_rng(seed))
    image = recover(case.operator, case.data).image.data
    assert case.psnr(image) > best_tv(case, image) - 0.5


def test_the_noise_is_found_and_the_parameters_give_the_same_cost():
    blur = blur_on(odl.rn((48, 48)))
    found = recover(blur, blurred(blur))
    given = dict(found.parameters)
    assert given.pop("sigma") == pytest.approx(0.2 * SIGMA, rel=0.15)
    again = recover(blur, blurred(blur), **given, initial=found.image)
    assert relative(again.image.data, found.image.data) < 2e-3


@pytest.mark.parametrize(("gain", "unit"), [(1e-6, 1e-5), (1e5, 3e4), (1.0, 1e-9)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_units_and_cell_volumes_do_not_matter(gain, unit, dtype):
    plain = blur_on(odl.rn((48, 48)))
    scaled = gain * blur_on(odl.uniform_discr([0, 0], [0.01, 0.3], (48, 48), dtype))
    image = recover(scaled, gain * unit * blurred(plain)).image.data / unit
    assert relative(image, recover(plain, blurred(plain)).image.data) < 3e-3


def test_the_weights_of_tiny_values_do_not_overflow():
    (truth, noisy), identity = photograph(), odl.IdentityOperator(odl.rn((48, 48), "float32"))
    image = recover(identity, 1e-10 * noisy, weights=(1e-10 * SIGMA) ** -2).image.data
    assert relative(1e10 * image, truth) < 0.75 * relative(noisy, truth)


def test_a_mask_may_be_an_operator_weights_or_a_masked_array(rng):
    (truth, noisy), space = photograph(), odl.rn((48, 48))
    known, identity = rng.random(truth.shape) < 0.6, odl.IdentityOperator(space)
    first, *others = (
        recover(odl.MultiplyOperator(space.element(1.0 * known)), noisy).image.data,
        recover(identity, np.where(known, noisy, 99), weights=known).image.data,
        denoise(np.ma.array(np.where(known, noisy, np.nan), mask=~known)),
    )
    assert relative(first, truth) < 0.12
    assert max(relative(one, first) for one in others) < 0.01


@pytest.mark.parametrize("transform", ["FourierTransform", "DiscreteFourierTransform"])
def test_odls_fourier_transforms_serve_though_their_adjoints_are_scaled(rng, transform):
    space = odl.uniform_discr([-3, -3], [3, 3], (48, 48), "complex128")
    fourier, (truth, noisy) = getattr(odl.trafos, transform)(space), photograph()
    image = recover(fourier, fourier(noisy + 1j * SIGMA * rng.standard_normal(truth.shape))).image
    assert relative(image.data, truth) < 0.6 * 2**0.5 * relative(noisy, truth)


def test_weights_are_believed_unless_the_data_refute_them():
    (truth, noisy), identity = photograph(), odl.IdentityOperator(odl.rn((48, 48)))
    believed = recover(identity, noisy, weights=SIGMA**-2)
    assert believed.parameters["sigma"] == 1
    with pytest.warns(UserWarning, match="taken as relative"):
        refuted = recover(identity, noisy, weights=2.0)
    for result in (believed, refuted):
        assert relative(result.image.data, truth) < 0.75 * relative(noisy, truth)


def test_data_of_several_parts_and_a_volume(rng):
    truth = np.repeat(odl_caol.random_phantom(24)[..., None] * 50, 8, axis=2).astype(float)
    identity = odl.IdentityOperator(odl.rn(truth.shape))
    twice = [truth + 0.2 * rng.standard_normal(truth.shape) for _ in range(2)]
    result = recover(odl.BroadcastOperator(identity, identity), twice)
    assert result.parameters["sigma"] == pytest.approx(0.2, rel=0.1)
    by_slice = np.dstack([denoise(one) for one in np.moveaxis(np.mean(twice, axis=0), 2, 0)])
    assert relative(result.image.data, truth) < relative(by_slice, truth)


@pytest.mark.parametrize(
    "given",
    [
        {"filters": "natural"},
        {"filters": odl_caol.dct_bank((5, 5)), "penalty": "l0"},
        {"penalty": "hyperbola"},
        {"alpha": 0.5},
        {"gamma": 0.01},
    ],
    ids=str,
)
def test_what_is_given_is_kept_and_the_rest_suits_it(given):
    truth, noisy = photograph()
    result = recover(odl.IdentityOperator(odl.rn(truth.shape)), noisy, **given)
    assert all(result.parameters[key] == given[key] for key in given.keys() - {"filters"})
    assert relative(result.image.data, truth) < 0.8 * relative(noisy, truth)


def test_a_banks_own_penalty_is_its_default(rng):
    space, x = odl.rn((9, 9)), rng.random((9, 9))
    own, log, l0 = (
        odl_caol.ConvolutionalRegularizer(space, "balanced", 1.0, penalty=one)(x)
        for one in (None, "log", "l0")
    )
    assert own == log != l0
    options = {"alpha": 1.0, "gamma": 0.01, "iterations": 1}
    identity = odl.IdentityOperator(space)
    assert recover(identity, x, "balanced", **options).parameters["penalty"] == "log"
    assert recover(identity, x, "natural", **options).parameters["penalty"] == "l0"


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_an_even_image_and_one_without_noise_stay_as_they_are(value):
    assert denoise(np.full((16, 16), value)) == pytest.approx(value)
    assert relative(denoise(photograph()[0], 0.0), photograph()[0]) < 0.005


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_the_cost_with_the_learned_prior_is_least_near_its_start(weighting):
    (truth, noisy), space = photograph(), weighted_space(weighting, (48, 48))
    identity = odl.IdentityOperator(space)
    prior, fit = learned_prior(identity, noisy), odl_caol.WeightedLeastSquares(identity, noisy)
    x = prior.start
    odl_caol.bpegm(odl_caol.Block(x, fit + prior, extrapolation="nesterov"), 150, cost=False)
    assert relative(x.data, truth) < 0.8 * relative(noisy, truth)
    assert x.dist(prior.start) < 0.02 * x.norm()


@pytest.mark.sampled
@pytest.mark.parametrize("solver", ["pdhg", "admm"])
def test_primal_dual_solvers_reach_the_image_of_recover(solver):
    blur = blur_on(odl.uniform_discr([0, 0], [1, 1], (48, 48), "float32"))
    data = blur.range.element(blurred(blur).astype("f4"))
    prior, x = learned_prior(blur, data), blur.adjoint(data)
    distance = 0.5 * odl.functionals.L2NormSquared(blur.range).translated(data)
    if solver == "pdhg":
        odl.solvers.pdhg(x, prior, distance, blur, 80, tau=3.0, sigma=0.3)
    else:
        odl.solvers.admm_linearized(x, prior, distance, blur, 2.7, 3.0, 80)
    assert relative(x.data, recover(blur, data).image.data) < 0.01


def test_beside_a_kullback_leibler_term(rng):
    space = odl.uniform_discr([-1, -1], [1, 1], (48, 48))
    truth, identity = 5 + 60 * photograph()[0], odl.IdentityOperator(space)
    counts = space.element(1.0 * rng.poisson(truth))
    prior = learned_prior(identity, counts, 1 / np.maximum(counts.data, 1))
    x, likelihood = prior.start, odl.functionals.KullbackLeibler(space, counts)
    odl.solvers.proximal_gradient(x, likelihood, prior, 1 / prior.grad_lipschitz, 300)
    errors = [relative(one.data, truth) for one in (x, prior.start, counts)]
    assert errors[0] < 1.1 * errors[1] < errors[2] / 2
    assert (likelihood + prior)(x) < (likelihood + prior)(prior.start)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("kind", ["hyperbola", "log", "ep"])
def test_the_proximal_is_scipys_minimiser(rng, weighting, kind):
    space = weighted_space(weighting, (5, 6))
    regularizer = odl_caol.EdgePreservingRegularizer(space, 0.3)
    if kind != "ep":
        bank = odl_caol.dct_bank((2, 3))
        regularizer = odl_caol.ConvolutionalRegularizer(space, bank, 0.05, penalty=kind)
    point = space.element(rng.standard_normal(space.shape))

    def cost(values):
        x = space.element(values.reshape(space.shape))
        return regularizer(x) + x.dist(point) ** 2 / (2 * 1.5)

    found = regularizer.proximal(1.5)(point).data.ravel()
    assert cost(found) <= scipy.optimize.minimize(cost, point.data.ravel()).fun * (1 + 1e-9)


def test_bad_problems_are_named():
    space = odl.rn((9, 9))
    identity, data = odl.IdentityOperator(space), np.ones((9, 9))
    for function in (recover, learned_prior):
        with pytest.raises(ValueError, match=r"data must have the shape \(9, 9\), got \(9, 8\)"):
            function(identity, data[:, 1:])
        with pytest.raises(ValueError, match="must be a linear ODL operator"):
            function(odl.PowerOperator(space, 2), data)
        with pytest.raises(ValueError, match="data holds 9 NaN"):
            function(identity, np.where(np.eye(9), np.nan, data))
        with pytest.raises(ValueError, match="measure nothing"):
            function(odl.ZeroOperator(space), data)
    with pytest.raises(ValueError, match="need 2-D images"):
        denoise(np.ones(30))


def odl_problem(name):
    corners = ([-1, -1], [1, 1]) if name != "off-centre" else ([0.2, -0.9], [2.0, 0.6])
    space = odl.uniform_discr(*corners, (40, 40), "float32")
    angles, cells = odl.uniform_partition(0, 2 * np.pi, 60), odl.uniform_partition(-4, 4.4, 170)
    if name in ("cone", "helix"):
        space = odl.uniform_discr([-1, -1, -0.6], [1, 1, 0.6], (20, 20, 12), "float32")
        panel = odl.uniform_partition([-3, -2], [3.3, 2], (36, 22))
        path = {"pitch": 0.5, "offset_along_axis": -0.25} if name == "helix" else {}
        return space, tomo.ConeBeamGeometry(angles, panel, 6, 5, **path)
    fan = {"src_to_det_init": (1, 2), "translation": (0.1, -0.05)}
    geometries = {
        "fan": lambda: tomo.FanBeamGeometry(angles, cells, 6, 5, **fan),
        "arc": lambda: tomo.FanBeamGeometry(
            angles, odl.uniform_partition(-0.3, 0.33, 130), 6, 5, det_curvature_radius=11
        ),
        "mirrored": lambda: tomo.Parallel2dGeometry(angles, cells, det_axis_init=(-1, 0)),
    }
    return space, geometries.get(name, lambda: tomo.Parallel2dGeometry(angles, cells))()


@pytest.mark.parametrize(
    "name", ["parallel", "mirrored", "off-centre", "fan", "arc", "cone", "helix"]
)
def test_a_scan_from_odl_comes_back_in_the_operators_domain(name):
    space, geometry = odl_problem(name)
    places = zip(space.meshgrid, space.domain.mid_pt, (0.3, -0.15, 0.1), strict=False)
    squares = sum((axis - middle - shift) ** 2 for axis, middle, shift in places)
    truth = space.element((700 * np.exp(-squares / 0.06)).astype("f4"))
    rays = odl_caol.ray_transform(space, geometry, "native")
    scan = odl_caol.Scan.from_odl(rays, rays(truth))
    assert scan.geometry.is_free == (name == "helix")
    element = odl_caol.reconstruct(scan, preset="fast", corrections=False).element
    assert element in space and relative(element.data, truth.data) < 0.06


def test_what_is_no_scan_is_named_and_recover_takes_it():
    space = odl.uniform_discr([-1, -1], [1, 1], (24, 24), "float32")
    uneven = odl.nonuniform_partition(np.sinh(np.linspace(-1.2, 1.2, 50)))
    geometry = tomo.Parallel2dGeometry(odl.uniform_partition(0, np.pi, 30), uneven)
    rays, truth = odl_caol.ray_transform(space, geometry, "native"), odl.phantom.cuboid(space)
    with pytest.raises(ValueError, match=r"not those of even cells.*odl_caol.recover"):
        odl_caol.Scan.from_odl(rays, rays(truth))
    assert relative(recover(rays, rays(truth)).image.data, truth.data) < 0.05
    with pytest.raises(TypeError, match="must be an ODL RayTransform"):
        odl_caol.Scan.from_odl(odl.IdentityOperator(space), truth)


def test_numpy_scalars_describe_a_scanner_as_floats_do():
    def image(kind):
        angles = np.arange(300) * np.pi / 300
        geometry = odl_caol.ScanGeometry(
            "parallel", angles=angles, cells=90, detector_pitch=kind(1)
        )
        rays = np.tile(np.sqrt((900 - np.arange(-44.5, 45) ** 2).clip(0)) / 30, (300, 1))
        scan = odl_caol.Scan(rays, geometry, pixel_size=kind(1))
        return odl_caol.reconstruct(scan, "fbp", corrections=False).image

    assert np.array_equal(image(np.float64), image(float))


@pytest.mark.slow
def test_an_ill_conditioned_problem_is_solved_until_it_has_settled():
    truth = picture("camera", 64).astype("f4")
    space = odl.uniform_discr([-1, -1], [1, 1], truth.shape, "float32")
    operator = odl_caol.ray_transform(space, tomo.cone_beam_geometry(space, 4, 2, 30), "native")
    data = operator(truth).data + np.random.default_rng(0).normal(0, 1e-3, operator.range.shape)
    found = recover(operator, data)
    given = {key: value for key, value in found.parameters.items() if key != "sigma"}
    longer = recover(operator, data, **given, initial=found.image, iterations=1000)
    assert relative(found.image.data, truth) < 1.03 * relative(longer.image.data, truth)
