"""The faster steps end at the minimum of the one cost, and say whether they got there."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from helpers import relative, slope, small_geometry, small_scan
from population import UNCORRECTED

import odl_caol
from odl_caol.ct.compat.fields import rays_of
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.methods.likelihood import Likelihood
from odl_caol.ct.methods.model import ScanModel
from odl_caol.ct.methods.noise_filter import NoiseSpectrum
from odl_caol.ct.methods.priors import AdaptivePrior, EdgePrior
from odl_caol.ct.methods.problem import Problem
from odl_caol.ct.methods.schedules import Descent, Stage
from odl_caol.ct.projectors.subsets import Projectors
from odl_caol.ct.run.presets import PRESETS
from odl_caol.spaces.elements import element_of

pytestmark = pytest.mark.filterwarnings("ignore:.*counts? .*zero:odl_caol.ScanWarning")


def counted(rays, photons, views, size):
    """Return the scan of a function of the distance from the axis and the angle, in pixels."""
    angles, across = np.arange(views) * np.pi / views, (np.arange(4 * size) + 0.5) / 4 - size / 2
    values = rays(across, angles[:, None]).reshape(views, size, 4).mean(axis=2)
    counts = np.random.default_rng(0).poisson(photons * np.exp(-values))
    geometry = odl_caol.ScanGeometry("parallel", angles=angles, cells=size, detector_pitch=1.0)
    grid = {"image_shape": size, "pixel_size": 1.0}
    return odl_caol.Scan.from_counts(counts, geometry, photons=photons, **grid), counts


def discs_scan(discs, photons, views, size):
    """Return the scan, the counts and the picture of discs ``(value, x, y, radius)``."""

    def rays(u, b):
        chords = ((r**2 - (u - x * np.cos(b) - y * np.sin(b)) ** 2).clip(0) for _, x, y, r in discs)
        return sum(2 * disc[0] * np.sqrt(chord) for disc, chord in zip(discs, chords, strict=True))

    axis = (np.arange(4 * size) + 0.5) / 4 - size / 2
    fine = sum(value * (np.hypot(axis - x, axis[:, None] + y) < r) for value, x, y, r in discs)
    return *counted(rays, photons, views, size), odl_caol.match_grid(fine, (size, size))


@pytest.mark.parametrize(("views", "photons"), [(20, 1e4), (100, 300), (310, 100)])
def test_the_steps_end_where_scipy_minimises_poissons_likelihood(views, photons):
    scan, counts, _ = discs_scan([(0.04, 0, 1, 10), (0.06, 3, -2, 3)], photons, views, 24)
    model = ScanModel.of(rays_of(scan).in_order(), model_error=0.0, is_quick=True, is_poisson=True)
    problem = model.fine
    operator, prior = problem.plain_term.operator, EdgePrior().regularizer(problem, model.scales)

    def cost_and_gradient(values):
        x = element_of(problem.space, (values / 1e3).reshape(problem.space.shape).astype("f4"))
        rays = operator(x).data.astype(float)
        means = photons * np.exp(-rays)
        slopes = operator.adjoint((counts - means).astype("f4")) + prior.gradient(x)
        cost = np.sum(means - counts - counts * np.log(means / counts)) + prior(x)
        return cost, slopes.data.ravel().astype(float) / problem.per_area / 1e3

    start, options = np.zeros(problem.space.size), {"ftol": 0, "gtol": 0, "maxiter": 500}
    best = scipy.optimize.minimize(
        cost_and_gradient, start, jac=True, bounds=[(0, None)] * len(start), options=options
    )
    ours = Descent(problem, prior, problem.space.zero()).run([Stage(400)]).x
    assert relative(ours.data.ravel(), best.x / 1e3) < 1e-3


def test_subsets_and_the_ramp_do_not_move_the_minimum_under_a_noise_filter():
    scan = discs_scan([(0.04, 0, 1, 10), (0.06, 3, -2, 3)], 1e3, 100, 24)[0]
    noise = NoiseSpectrum(np.array([0, 0.3]), np.array([9, 1.0]), np.zeros(2))
    model = ScanModel.of(rays_of(scan).in_order(), is_quick=True, noise=noise)
    problem = model.fine
    prior = EdgePrior().regularizer(problem, model.scales)
    quick, plain = (
        Descent(problem, prior, problem.space.zero()).run([stage]).x.data
        for stage in (Stage(300), Stage(1000, None, is_plain=True))
    )
    assert relative(quick, plain) < 2e-3


def test_the_recorded_cost_is_poissons_deviance():
    scan, counts, truth = discs_scan([(0.04, 0, 1, 10)], 200, 30, 24)
    model = ScanModel.of(rays_of(scan).in_order(), model_error=0.0, is_poisson=True)
    x = model.image(scan.grid.interpolate(truth[None], model.fine_grid))
    means = 200 * np.exp(-model.fine.plain_term.operator(x).data[0].astype(float))
    deviance = np.sum(means - counts - counts * np.log(means / counts))
    assert model.fine.cost(x) == pytest.approx(deviance, rel=1e-3)


@pytest.mark.parametrize("method", ["caol", "ep"])
def test_a_result_says_that_it_has_settled_and_more_steps_change_little(method):
    scan, _, truth = discs_scan([(0.02, 0, 1, 28), (0.05, 9, -6, 7)], 1e3, 40, 64)
    first = odl_caol.reconstruct(scan, method, corrections=UNCORRECTED)
    assert first.settings["parameters"]["settled"] and first.history.converged
    assert first.settings["parameters"]["steps"] == first.history.iterations
    longer = odl_caol.reconstruct(
        scan, method, corrections=UNCORRECTED, iterations=2 * first.history.iterations
    )
    assert relative(longer, truth) == pytest.approx(relative(first, truth), rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_the_norm_that_empty_slabs_settle_against_is_just_below_a_real_slices(seed):
    geometry = small_geometry(("flat", "arc", "parallel")[seed % 3])
    truth = odl_caol.random_phantom(256, seed)
    scan = odl_caol.simulate_scan(truth, 1.0, geometry, 1e4, seed=seed)
    model = ScanModel.of(rays_of(scan).in_order(), refinement=1 + seed % 2)
    norm = np.linalg.norm(truth) / model.fine_grid.pixel_size
    assert 0.4 * norm < model.least_norm < norm


def test_a_run_that_has_not_settled_warns(monkeypatch):
    preset = PRESETS["balanced"]
    hurried = replace(preset.schedule, stages=(replace(preset.schedule.stages[0], steps=5),))
    monkeypatch.setitem(PRESETS, "balanced", replace(preset, schedule=hurried))
    with pytest.warns(odl_caol.ScanWarning, match="still changing after 5 steps"):
        result = odl_caol.reconstruct(small_scan())
    assert result.settings["parameters"]["settled"] is False and not result.history.converged
    assert any("still changing" in line for line in result.settings["findings"])


def test_dense_rods_at_a_low_dose_are_ahead_of_ep_and_keep_their_value():
    rods = [(0.012, -30, 25, 13), (0.012, 35, 30, 8), (0.012, 10, -40, 17), (0.012, 48, -15, 4)]
    scan, _, truth = discs_scan([(0.002, 2, -3, 80), *rods], 300, 60, 192)
    ours, ep = (odl_caol.reconstruct(scan, method).image for method in ("caol", "ep"))
    assert relative(ours, truth) < relative(ep, truth) < 0.14
    assert ours[truth > 0.0139].mean() == pytest.approx(0.014, rel=0.07)


def test_too_low_a_dose_coarsens_the_grid_unless_one_is_given():
    scan, _, truth = discs_scan([(0.004, 0, 1, 40), (0.004, 9, -6, 14)], 30, 40, 96)
    free, given = (odl_caol.reconstruct(scan, refinement=one) for one in (None, 1.0))
    assert free.settings["parameters"]["coarsening"] > 1.5
    assert "coarsening" not in given.settings["parameters"]
    assert free.image.shape == truth.shape and free.image.min() >= 0
    assert relative(free, truth) < 1.02 * relative(given, truth)


def test_a_banks_convex_term_has_its_gradient(rng):
    model = ScanModel.of(rays_of(discs_scan([(0.04, 0, 1, 10)], 200, 30, 24)[0]).in_order())
    bank, problem = odl_caol.load_filters("balanced"), model.fine
    alone, both = (
        AdaptivePrior(bank, "log", convex=one).regularizer(problem, model.scales)
        for one in ((), (30.0, 0.1))
    )
    x, way = (element_of(problem.space, 0.04 * rng.random(problem.space.shape, "f")) for _ in "xw")
    assert both(x) > 1.5 * alone(x) and (both.curvature_bound > alone.curvature_bound).all()
    assert both.gradient(x).inner(way) == pytest.approx(slope(both, x, way, 1e-2), rel=1e-2)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.sampled
def test_a_few_steps_stay_stable_on_any_scan(seed):
    rng = np.random.default_rng(seed)
    views, span = rng.choice([9, 48, 100, 260]), rng.choice([0.8, np.pi, 2 * np.pi])
    angles = span * (rng.random(views) if seed % 4 == 0 else np.arange(views) / views)
    geometry = small_geometry(
        ("flat", "arc", "parallel")[seed % 3], angles=angles, detector_offset=rng.choice([0, 8])
    )
    truth = odl_caol.random_phantom(256, seed)
    scan = odl_caol.simulate_scan(truth, 1.0, geometry, 10 ** rng.uniform(4, 7), seed=seed)
    if seed % 2:
        scan = replace(scan, weights=scan.weights * (rng.random(scan.weights.shape) > 0.4))
    truth = odl_caol.match_grid(truth, scan.image_shape)
    fast, fbp, converged = (
        relative(odl_caol.reconstruct(scan, **settings).image, truth)
        for settings in ({"preset": "fast"}, {"method": "fbp"}, {"method": "ep"})
    )
    assert fast < fbp
    assert fast < 1.4 * converged


def test_maps_from_the_small_grid_match_those_from_the_full_one():
    geometry = small_geometry("arc", 60, cells=560, detector_pitch=1.0, detector_offset=7.0)
    scan = odl_caol.simulate_scan(odl_caol.random_phantom(448), 0.5, geometry).in_order()
    projectors = Projectors(scan.geometry, 1, Grid((224, 200), 1.0))
    quick, full = (
        Problem(rays_of(scan), Likelihood(0.0), projectors, is_quick) for is_quick in (True, False)
    )
    assert relative(quick.kappa(), full.kappa()) < 0.02
    assert relative(quick.spectrum(), full.spectrum()) < 0.1


@pytest.mark.parametrize(
    ("angles", "size"),
    [([0.3], 64), ([0, 1e-5, 2e-5, 1], 64), (np.arange(30) / 5, 1), (np.arange(30) / 5, (3, 200))],
)
def test_degenerate_scans_give_a_bounded_image(angles, size):
    truth = odl_caol.random_phantom(128)
    scan = odl_caol.simulate_scan(truth, 2.0, small_geometry(angles=angles))
    scan = replace(scan, image_shape=size, pixel_size=2.0)
    image = odl_caol.reconstruct(scan, preset="fast").image
    assert 0 < image.max() < 3 * truth.max()


def test_units_do_not_matter():
    geometry = small_geometry("parallel")
    scan = odl_caol.simulate_scan(odl_caol.random_phantom(128), 2.0, geometry)
    tiny = replace(scan, geometry=replace(geometry, detector_pitch=2.8e-4), pixel_size=4e-4)
    images = [odl_caol.reconstruct(one, preset="fast").image for one in (tiny, scan)]
    assert relative(1e-4 * images[0], images[1]) < 1e-2
