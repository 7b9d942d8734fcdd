import json
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import scipy.io
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st

import odl_caol
from odl_caol import FilterBank

SAMPLES = Path(__file__).parents[1] / "samples"
STARTS = [odl_caol.dct_bank, odl_caol.framelet_bank, odl_caol.random_bank]


@given(
    st.sampled_from(STARTS), st.lists(st.integers(1, 5), min_size=1, max_size=3), st.integers(0, 9)
)
def test_starts_are_tight_frames(start, shape, extra):
    taps = int(np.prod(shape))
    matrix = start(shape, taps + extra).matrix
    assert np.allclose(matrix @ matrix.T, np.eye(taps) / taps, atol=1e-13)


@pytest.mark.parametrize("start", STARTS)
def test_fewer_filters_than_taps_are_orthogonal(start):
    matrix = start((5, 5), 20).matrix
    assert np.allclose(matrix.T @ matrix, np.eye(20) / 25)


def test_dct_bank_is_scipys_transform(rng):
    patch = rng.standard_normal((3, 5))
    coefficients = np.tensordot(odl_caol.dct_bank((3, 5)).kernels, patch)
    assert np.allclose(coefficients * 15**0.5, scipy.fft.dctn(patch, norm="ortho").ravel())


def test_two_tap_framelet_is_haar():
    assert np.allclose(odl_caol.framelet_bank((2,)).kernels, [[0.5, 0.5], [0.5, -0.5]])


@pytest.mark.parametrize(
    ("kernels", "options", "message"),
    [
        ([[1.0, np.nan]], {}, r"NaN.*\(0, 1\)"),
        ([1.0, 2.0], {}, r"\(2,\)"),
        ([[1.0]], {"weights": [-1]}, "weights"),
        ([["a"]], {}, "numbers"),
    ],
)
def test_bad_banks_are_refused(kernels, options, message):
    with pytest.raises(ValueError, match=message):
        FilterBank(kernels, **options)


def test_filter_file_keeps_everything_and_holds_no_pickle(tmp_path, rng):
    note = 'a "quote", \\ and ü'
    bank = FilterBank(
        rng.standard_normal((2, 3, 4)),
        weights=[1, 2],
        thresholds=[3, 4],
        penalty="log",
        refinement=1.5,
        training={"note": note},
    )
    odl_caol.save_filters(tmp_path / "bank.npz", bank)
    loaded = odl_caol.load_filters(tmp_path / "bank.npz")
    for name in ("kernels", "weights", "thresholds", "penalty", "refinement"):
        assert np.array_equal(getattr(loaded, name), getattr(bank, name))
    assert loaded.training["note"] == note
    with np.load(tmp_path / "bank.npz", allow_pickle=False) as archive:
        assert json.loads(str(archive["header"]))["version"] == 1


def test_the_version_1_sample_opens_whole():
    bank = odl_caol.load_filters(SAMPLES / "filters_v1.npz")
    assert bank.kernels.tolist() == [[[1, 2, 3], [4, 5, 6]], [[7, 8, 9], [10, 11, 12]]]
    assert (bank.weights.tolist(), bank.thresholds.tolist()) == ([1, 2], [3, 4])
    assert (bank.penalty, bank.refinement, bank.training["alpha"]) == ("log", 1.5, 0.25)


def test_newer_foreign_and_damaged_files_are_named(tmp_path):
    header = json.dumps({"format": "odl_caol filters", "version": 99})
    np.savez(tmp_path / "new.npz", header=header)
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    np.savez(tmp_path / "pickle.npz", header=np.array([{}], dtype=object))
    (tmp_path / "cut.npz").write_bytes((SAMPLES / "filters_v1.npz").read_bytes()[:200])
    for name, message in [
        ("new", "version 99"),
        ("other", "not in the format"),
        ("pickle", "read"),
        ("cut", "read"),
    ]:
        with pytest.raises(ValueError, match=f"{name}.npz.*{message}"):
            odl_caol.load_filters(tmp_path / f"{name}.npz")
    with pytest.raises(FileNotFoundError, match="Did you mean 'phantom'"):
        odl_caol.load_filters("fantom")


def test_convolt_filters_correlate_as_they_did_in_matlab(tmp_path, rng):
    stored, image = rng.standard_normal((3, 5, 4)), rng.standard_normal((9, 9))
    scipy.io.savemat(tmp_path / "f.mat", {"init_d": 0 * stored, "d": stored, "param": {"alpha": 1}})
    kernel = odl_caol.load_filters(tmp_path / "f.mat").kernels[2]
    assert np.allclose(
        scipy.ndimage.convolve(image, kernel), scipy.ndimage.correlate(image, stored[..., 2])
    )


@pytest.mark.parametrize(
    ("name", "size"), [("phantom", 7), ("small", 5), ("clinical", 7), ("natural", 7)]
)
def test_shipped_banks_are_credited_tight_frames(name, size):
    bank = odl_caol.load_filters(name)
    assert bank.kernels.shape == (size**2, size, size)
    assert bank.is_tight_frame()
    assert bank.training["source"]
