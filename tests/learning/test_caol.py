import shutil
from pathlib import Path

import numpy as np
import odl
import pytest
import scipy.linalg
from helpers import SCIPY_MODES, blocky, caol_cost, patch_matrix, relative
from hypothesis import given, settings
from hypothesis import strategies as st

import odl_caol
from odl_caol import datasets, learn_filters

boundaries = st.sampled_from(list(SCIPY_MODES))


@pytest.fixture
def images(rng):
    return [blocky(rng, (14, 17)), blocky(rng, (20, 11))]


@pytest.mark.data
def test_the_four_reference_costs():
    result = learn_filters(datasets.natural_images("fruit"), (7, 7), 49, 2.5e-4, max_iterations=20)
    expected = [259.5422591283, 257.5722159079, 255.1981658202, 254.2396681079]
    assert result.costs[[0, 1, 10, 20]] == pytest.approx(expected, rel=1e-9)


@pytest.mark.data
def test_the_scaled_identity_fails_to_majorize_on_fruit():
    fruit = datasets.natural_images("fruit")
    printed, largest = (
        odl_caol.filter_majorizer(fruit, (7, 7), k)[0, 0] for k in ("scaled-identity", "lipschitz")
    )
    assert (round(printed), round(largest)) == (59_438, 73_788)


@pytest.mark.data
def test_a_larger_beta_gives_more_diverse_filters_on_ct():
    slices = datasets.xcat_training_slices(5).pixels
    tiles = (slices / slices.max()).reshape(5, 4, 105, 4, 105).swapaxes(2, 3).reshape(80, 105, 105)
    tiles -= tiles.mean(axis=(1, 2), keepdims=True)
    diversity = odl_caol.FilterDiversity(odl.rn((20, 5, 5)))
    options = {"init": "random", "boundary": "symmetric", "max_iterations": 40}
    large, small = (
        diversity(
            learn_filters(
                tiles, (5, 5), 20, 1e-4, diversity=beta, **options
            ).filters.kernels.astype(float)
        )
        for beta in (5e6, 5e4)
    )
    assert large < small / 100


@settings(max_examples=40)
@given(
    st.sampled_from([(4,), (2, 3), (2, 2, 2)]),
    boundaries,
    st.sampled_from([np.float64, np.complex128]),
    st.sampled_from(["exact", "diagonal", "lipschitz"]),
    st.sampled_from([(0, None), (2, None), (-2, 30.0), (1, 3.0)]),
    st.sampled_from(["dct", "framelet", "random"]),
)
def test_constraint_holds_and_the_true_cost_never_rises(
    shape, boundary, dtype, majorizer, model, init
):
    rng, taps, (extra, beta) = np.random.default_rng(1), int(np.prod(shape)), model
    images = [blocky(rng, [n] * len(shape), dtype) for n in (7, 10)]
    result = learn_filters(
        images,
        shape,
        taps + extra,
        0.02,
        init=init,
        boundary=boundary,
        majorizer=majorizer,
        diversity=beta,
        max_iterations=6,
    )
    d, expected = result.filters.matrix, caol_cost(images, result.filters.kernels, 0.02, boundary)
    if beta is None:
        assert np.allclose(d @ d.conj().T, np.eye(taps) / taps, atol=1e-14)
    else:
        assert np.allclose(np.linalg.norm(d, axis=0) ** 2, 1 / taps, atol=1e-14)
        expected += beta / 2 * np.linalg.norm(d.conj().T @ d - np.eye(taps + extra) / taps) ** 2
    assert result.costs[-1] == pytest.approx(expected, rel=1e-12)
    assert (np.diff(result.costs) <= 1e-12 * result.costs[0]).all()


@given(boundaries, st.sampled_from([float, complex]), st.integers(0, 99))
def test_majorizers_against_the_dense_hessian(boundary, dtype, seed):
    images = [blocky(np.random.default_rng(seed), (8, 9), dtype)]
    patches = patch_matrix(images, (3, 2), boundary)
    hessian = patches.conj().T @ patches
    found = {
        k: odl_caol.filter_majorizer(images, (3, 2), k, boundary)
        for k in ("exact", "diagonal", "lipschitz")
    }
    assert np.allclose(found["exact"], hessian)
    assert np.allclose(np.diag(found["diagonal"]), (abs(patches).T @ abs(patches)).sum(axis=1))
    assert all(np.linalg.eigvalsh(bound - hessian).min() > -1e-9 for bound in found.values())
    if boundary == "circular":
        printed = odl_caol.filter_majorizer(images, (3, 2), "scaled-identity")
        assert np.allclose(printed, abs(hessian[0]).sum() * np.eye(6))


@pytest.mark.parametrize(("lam_d", "lam_z"), [(1, None), (2, None), (1, 1), (2, 2), (1.5, 3)])
def test_iterates_equal_the_papers_formulas_on_dense_matrices(images, lam_d, lam_z):
    start, alpha = odl_caol.random_bank((2, 2), 5), 0.02
    options = {
        "lambda_filters": lam_d,
        "lambda_codes": lam_z,
        "restart": False,
        "max_iterations": 8,
    }
    result = learn_filters(images, alpha=alpha, init=start, majorizer="diagonal", **options)
    psi, lam_z = patch_matrix(images, (2, 2)), lam_z or 1
    bound = lam_d * np.diag((abs(psi).T @ abs(psi)).sum(axis=1))
    d = d_old = start.matrix
    z = z_old = psi @ d * (abs(psi @ d) >= np.sqrt(2 * alpha))
    theta = 1.0
    for _ in range(8):
        theta, old = (1 + np.sqrt(1 + 4 * theta**2)) / 2, theta
        e_d, e_z = ((old - 1) / theta * 0.99 * (lam - 1) / (2 * lam + 2) for lam in (lam_d, lam_z))
        point = d + e_d * (d - d_old)
        d_old, d = d, scipy.linalg.polar(bound @ point - psi.T @ (psi @ point - z))[0] / 2
        zeta = (1 - 1 / lam_z) * (z + e_z * (z - z_old)) + psi @ d / lam_z
        z_old, z = z, zeta * (abs(zeta) >= np.sqrt(2 * alpha / lam_z))
    assert relative(result.filters.matrix, d) < 1e-10
    assert result.costs[-1] == pytest.approx(
        ((psi @ d - z) ** 2).sum() / 2 + alpha * np.count_nonzero(z)
    )


def test_acceleration_is_monotone_and_ahead(rng):
    images, options = (
        blocky(rng, (4, 40, 40)),
        {"alpha": 1e-3, "init": "random", "max_iterations": 30},
    )
    plain, fast = (learn_filters(images, (3, 3), accelerate=on, **options) for on in (False, True))
    assert (np.diff(fast.costs) <= 1e-12).all()
    assert fast.costs[-1] == pytest.approx(caol_cost(images, fast.filters.kernels, 1e-3))
    assert fast.costs[-1] < plain.costs[-1]
    assert fast.filters.is_tight_frame()


@pytest.mark.parametrize(
    ("stored", "used"), [("<f4", "f4"), (">f4", "f4"), (">f8", "f8"), ("u1", "f8")]
)
def test_precision_follows_the_images_whatever_their_layout(rng, stored, used):
    values = rng.integers(0, 255, (2, 12, 13))
    odd = np.asfortranarray(values.astype(stored))
    odd.flags.writeable = False
    found, expected = (
        learn_filters(x, (2, 2), alpha=50, max_iterations=3).filters.kernels
        for x in (odd, values.astype(used))
    )
    assert found.dtype == np.dtype(used)
    assert np.array_equal(found, expected)


@pytest.mark.parametrize(("fixed", "count"), [("constant", 1), ("differences", 3), (2, 2)])
@pytest.mark.parametrize("diversity", [None, 10.0])
def test_fixed_filters_stay(images, fixed, count, diversity):
    start, end = (
        learn_filters(
            images, (3, 3), alpha=0.02, fixed=fixed, diversity=diversity, max_iterations=n
        )
        for n in (0, 9)
    )
    assert np.array_equal(start.filters.kernels[:count], end.filters.kernels[:count])
    assert np.allclose(end.filters.kernels[0], 1 / 9)
    assert end.filters.is_tight_frame() == (diversity is None)
    assert (np.diff(end.costs) <= 1e-12).all()
    assert end.costs[-1] < end.costs[0]


def test_overlapping_differences_need_more_filters_and_less_energy(images):
    differences = np.array([[[1, -1], [0, 0]], [[1, 0], [-1, 0]]]) / 8**0.5
    with pytest.raises(ValueError, match=r"divide them by 1\.22"):
        learn_filters(images, (2, 2), fixed=differences)
    with pytest.raises(ValueError, match="num_filters >= 6"):
        learn_filters(images, (2, 2), fixed=differences / 2)
    bank = learn_filters(images, (2, 2), 6, fixed=differences / 2, max_iterations=3).filters
    assert bank.is_tight_frame()
    assert np.array_equal(bank.kernels[:2], differences / 2)


def test_alpha_estimate_is_a_percentile_of_differences(images):
    sizes = (
        np.concatenate([abs(np.diff(x, axis=a)).ravel() for x in images for a in (0, 1)]) / 18**0.5
    )
    estimate = odl_caol.estimate_alpha(images, (3, 3))
    assert estimate == pytest.approx(np.quantile(sizes, 0.95) ** 2 / 2, rel=0.03)
    assert learn_filters(images, (3, 3), max_iterations=0).alpha == estimate


def test_acceleration_also_serves_p2(images):
    options = {"diversity": 30.0, "init": "random", "max_iterations": 25}
    plain, fast = (
        learn_filters(images, (3, 3), 6, 0.02, accelerate=on, **options) for on in (False, True)
    )
    assert (np.diff(fast.costs) <= 1e-12).all()
    assert fast.costs[-1] < plain.costs[-1]


def test_filters_that_see_no_code_stay_where_they_were():
    result = learn_filters(
        np.ones((2, 9, 9)), (3, 3), alpha=1e-3, max_iterations=50, tolerance=1e-9
    )
    assert np.allclose(result.filters.kernels, odl_caol.dct_bank((3, 3)).kernels)
    assert (result.converged, result.iterations) == (True, 1)


@pytest.mark.parametrize(
    "options", [{}, {"accelerate": True}, {"lambda_filters": 2, "lambda_codes": 2}]
)
def test_an_interrupted_run_resumes_to_the_same_filters(images, tmp_path, options, monkeypatch):
    monkeypatch.setattr("odl_caol.checkpoints.archive.Checkpoint.due", True)
    options, steps = {"init": "random", "max_iterations": 12, **options}, []

    def interrupt(_):
        steps.append(None)
        if len(steps) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        learn_filters(images, (3, 3), checkpoint=tmp_path / "state", callback=interrupt, **options)
    resumed = learn_filters(
        images, (3, 3), checkpoint=tmp_path / "state", callback=interrupt, **options
    )
    expected = learn_filters(images, (3, 3), **options)
    assert len(steps) == 12
    assert np.array_equal(resumed.filters.kernels, expected.filters.kernels)
    assert np.array_equal(resumed.costs, expected.costs)
    with pytest.raises(ValueError, match="other data or settings"):
        learn_filters(images[:1], (3, 3), checkpoint=tmp_path / "state", **options)


def test_the_version_1_checkpoint_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "samples" / "learning_v1.checkpoint", tmp_path)
    image, steps = (np.arange(144.0).reshape(12, 12) ** 2 % 17) / 16, []
    options = {"alpha": 0.01, "accelerate": True, "max_iterations": 6}
    resumed = learn_filters(image, (2, 2), checkpoint=path, callback=steps.append, **options)
    assert len(steps) == 3
    assert resumed.costs == pytest.approx(learn_filters(image, (2, 2), **options).costs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"images": [np.ones((9, 9)), np.full((9, 9), np.nan)]}, "image 1 holds 81 NaN"),
        ({"images": []}, "no image"),
        ({"images": np.ones((2, 2, 9, 9))}, r"\(2, 9, 9\)"),
        ({"filter_shape": (15, 3)}, r"\(15, 3\) are larger than the image of shape \(14, 17\)"),
        ({"num_filters": 8}, "K = 8 < R = 9"),
        ({"alpha": -1}, "alpha must be a positive number, got -1"),
        ({"init": "dtc"}, "init 'dtc'"),
        ({"init": np.ones((4, 2, 2))}, r"init has the shape \(4, 2, 2\)"),
        ({"majorizer": "scaled-identity", "boundary": "zero"}, "circular boundary only"),
        ({"accelerate": True, "lambda_codes": 2}, "cannot be combined"),
        ({"init_codes": "random"}, "needs stored codes"),
        ({"lambda_filters": 0.5}, "at least 1"),
    ],
)
def test_bad_input_is_named(images, options, message):
    with pytest.raises(ValueError, match=message):
        learn_filters(**{"images": images, "filter_shape": (3, 3), **options})
