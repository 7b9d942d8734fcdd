"""A reconstruction stays on its device. Without a GPU, that is PyTorch's CPU with the stand-in."""

import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.ndimage
from ellipsoids import Ellipsoids, cone, cone_scan, stack_scan
from helpers import TRUTH, relative, small_geometry, small_scan

import odl_caol
from odl_caol import reconstruct
from odl_caol.ct.projectors import subsets
from odl_caol.kernels import astra_calls, bands
from odl_caol.kernels.codes import CodeMap

torch = pytest.importorskip("torch")
from device_watch import Watch  # noqa: E402

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")]
ON_GPU = {"backend": "astra_cuda", "device": "cuda" if torch.cuda.is_available() else "cpu"}
RUNS = {
    "fast": {"preset": "fast"},
    "balanced": {},
    "best": {"preset": "best"},
    "paper": {"preset": "paper"},
    "ep": {"method": "ep"},
    "fast ep": {"method": "ep", "preset": "fast"},
}


@pytest.fixture(autouse=True)
def one_thread():
    torch.set_num_threads(1)


def with_rings(scan):
    offsets = np.random.default_rng(0).normal(0, 0.03, scan.sinogram[..., :1, :].shape)
    return replace(scan, sinogram=scan.sinogram + offsets)


@cache
def case(kind):
    if kind == "slice":
        return with_rings(small_scan(small_geometry("arc", 48))), odl_caol.match_grid(
            TRUTH, (64, 64)
        )
    if kind == "cone":
        return cone_scan(Ellipsoids.random(), cone(20, 16), size=20)
    pitch = {"fans": 5.0, "parallel": 2.9}[kind]
    detector = "flat" if kind == "fans" else kind
    scan, truth = stack_scan(
        small_geometry(detector, 16, cells=40, detector_pitch=pitch), 6, 28, 3.5, 3.5
    )
    return with_rings(scan) if kind == "fans" else scan, truth


@pytest.mark.parametrize("kind", ["slice", "fans", "parallel", "cone"])
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_steps_stay_on_the_device_and_end_where_numpys_do(kind, name):
    (scan, truth), settings = case(kind), RUNS[name]
    if name == "paper" and kind in ("fans", "parallel"):  # each slice would end, and leave, alone
        settings = {**settings, "filters": odl_caol.dct_bank((2, 3, 3))}
    with Watch() as watch:
        result = reconstruct(scan, callback=watch.step, **settings, **ON_GPU)
    expected = reconstruct(scan, backend="native", **settings)
    assert relative(result, truth) == pytest.approx(relative(expected, truth), rel=0.03)
    assert result.settings["device"].startswith(ON_GPU["device"])
    assert not watch.calls.misplaced
    steps, one_view = watch.between, scan.slice_count * scan.geometry.cells
    assert max(size for step in steps for size in step.fetched) <= one_view
    assert np.mean([step.operations for step in steps]) <= 150
    assert np.mean([step.waits for step in steps]) <= 1 / 4
    assert np.median([step.uploads for step in steps]) == 0
    assert max(np.median([step.convolutions for step in steps]), steps[-1].convolutions) <= 2


@pytest.mark.parametrize("method", ["caol", "ep"])
@pytest.mark.slow
def test_the_noise_filter_stays_on_the_device(method):
    scan, truth = case("slice")
    shared = np.random.default_rng(1).normal(0, 0.3, scan.sinogram.shape)
    scan = replace(scan, sinogram=scan.sinogram + scipy.ndimage.gaussian_filter1d(shared, 3))
    with Watch() as watch:
        result = reconstruct(scan, method, callback=watch.step, **ON_GPU)
    expected = reconstruct(scan, method, backend="native")
    assert result.settings["parameters"]["noise_excess"] > 2
    assert relative(result, truth) == pytest.approx(relative(expected, truth), rel=0.03)
    assert not watch.calls.misplaced
    assert max(size for step in watch.between for size in step.fetched) <= scan.geometry.cells
    assert np.mean([step.operations for step in watch.between]) <= 150
    assert np.mean([step.waits for step in watch.between]) <= 1 / 4


@pytest.mark.data
@pytest.mark.slow
def test_the_default_reconstructs_a_measured_cone_on_both_paths(data_folder):
    scan = odl_caol.load_scan(data_folder / "measured" / "cylinder" / "scan.toml", binning=8)
    fdk = reconstruct(scan, "fbp", backend="native").image
    cpu, gpu = (
        reconstruct(scan, view_step=12, **one).image for one in ({"backend": "native"}, ON_GPU)
    )
    assert gpu.sum() == pytest.approx(fdk.sum(), rel=0.05)
    # Few views do not fix single voxels, and the two projectors fill them in differently.
    fdk, cpu, gpu = (scipy.ndimage.gaussian_filter(one, 1.5) for one in (fdk, cpu, gpu))
    assert relative(gpu, cpu) < 0.03
    assert max(relative(cpu, fdk), relative(gpu, fdk)) < 0.2


@pytest.mark.parametrize("kind", ["slice", "fans", "parallel", "cone"])
def test_fbp_filters_and_back_projects_on_the_device(kind, monkeypatch):
    scan = case(kind)[0]
    expected = reconstruct(scan, "fbp", backend="native", corrections=False).image
    monkeypatch.delattr("odl_caol.ct.methods.fbp._back_projected_on_cpu")
    with Watch() as watch:
        result = reconstruct(scan, "fbp", corrections=False, **ON_GPU)
    assert relative(result, expected) < 1e-3
    assert (watch.calls.counts.fetched, watch.calls.misplaced) == ([expected.size], [])


@pytest.mark.parametrize("seed", range(6))
def test_fdk_of_any_cone_is_that_of_the_cpu(seed):
    rng = np.random.default_rng(seed)
    shifts = dict(zip(("detector_offset", "row_offset"), rng.uniform(-3, 3, 2), strict=True))
    geometry = cone(20, 16, rng.choice([360, -220]), detector_reversed=seed % 2 == 1, **shifts)
    geometry = replace(geometry, row_pitch=rng.uniform(4, 14))
    grid = {
        "image_shape": (18, 21),
        "image_slices": 1 + 4 * seed,
        "slice_thickness": rng.uniform(2, 9),
    }
    scan = odl_caol.Scan(Ellipsoids.random(seed, height=2).sinogram(geometry), geometry, **grid)
    cpu, gpu = (
        reconstruct(scan, "fbp", corrections=False, **one).image
        for one in ({"backend": "native"}, ON_GPU)
    )
    assert relative(gpu, cpu) < 1e-3


@pytest.mark.parametrize("kind", ["fans", "parallel"])
@pytest.mark.sampled
def test_a_stacks_projection_is_one_call(kind, monkeypatch):
    import astra.experimental

    calls, call = [], astra.experimental.direct_FP3D
    monkeypatch.setattr(astra.experimental, "direct_FP3D", lambda *one: calls.append(call(*one)))
    counts = []
    reconstruct(
        case(kind)[0], preset="fast", callback=lambda _: counts.append(len(calls)), **ON_GPU
    )
    assert np.median(np.diff(counts)) == 1


@pytest.mark.parametrize("kind", ["slice", "fans", "parallel", "cone"])
@pytest.mark.parametrize(
    ("module", "limit", "value"),
    [
        (astra_calls, "TEXTURE_SIDE", 45),
        (astra_calls, "WASTED_SAMPLES", 2e5),
        (subsets, "MOST_FINE_RAYS", 9000),
    ],
)
def test_a_job_that_is_cut_into_several_calls_gives_the_same(
    kind, module, limit, value, monkeypatch
):
    scan = case(kind)[0].in_order()
    grid = replace(scan.grid, z_grid=replace(scan.grid.z_grid, count=scan.volume_slices))

    def products():
        place = ON_GPU.values()
        operator = subsets.Projectors(scan.geometry, scan.slice_count, grid, *place).of_views(0, 1)
        x, y = (
            np.random.default_rng(0).random(one.shape, "f")
            for one in (operator.domain, operator.range)
        )
        x = scipy.ndimage.gaussian_filter(x, 1)
        return [one.data.cpu().numpy() for one in (operator(x), operator.adjoint(y))]

    expected = products()
    monkeypatch.setattr(module, limit, value)
    # A part of a detector may walk along another axis than the whole.
    assert max(map(relative, products(), expected)) < 4e-3


@pytest.mark.parametrize("cells", [4096, 20000])
def test_a_wide_detector_stays_within_a_texture(cells, rng):
    geometry = small_geometry("parallel", angles=[0.2, 1.3], cells=cells, detector_pitch=1.0)
    space = odl_caol.image_space((4, cells), 1.0)
    native, cuda = (
        odl_caol.ray_transform(space, geometry, one) for one in ("native", "astra_cuda")
    )
    x = 1 + rng.random(space.shape) / 10
    if cells > astra_calls.TEXTURE_SIDE:  # the image must fit one too
        space, x = odl_caol.image_space((4, cells // 2), 2.0), x[::2]
        native, cuda = (
            odl_caol.ray_transform(space, geometry, one) for one in ("native", "astra_cuda")
        )
    assert relative(cuda(x).data, native(x).data) < 0.01
    assert relative(cuda.adjoint(native(x)).data, native.adjoint(native(x)).data) < 0.02


@pytest.mark.parametrize("shape", [(40, 30), (12, 9, 10)])
def test_bands_follow_the_free_memory_and_leave_no_seam(shape, monkeypatch, rng):
    bank = odl_caol.load_filters("balanced" if len(shape) == 2 else "volume")
    code_map, image = (
        CodeMap("log", bank.thresholds, bank.weights, mixing=bank.mixing),
        rng.random(shape, "f"),
    )
    expected = odl_caol.kernels.sweeps.sweep(
        image, bank.kernels, "symmetric", ("cost", "image"), code_map
    )
    tensor, counts = torch.asarray(image, device=ON_GPU["device"]), []
    for free in (1e9, 1e6):
        monkeypatch.setattr(bands, "free_memory", lambda _, free=free: free)
        sweep = bands.BandedSweep(bank.kernels, "symmetric", code_map, tensor)
        assert relative(sweep(tensor, ("image",)).image.cpu(), expected.image) < 1e-4
        assert sweep(tensor, ("cost",)).cost == pytest.approx(expected.cost, rel=1e-4)
        counts.append(len(sweep.bands))
    assert counts[0] == 1 < counts[1]


@pytest.mark.parametrize(("call", "output"), [("direct_FP3D", 2), ("direct_BP3D", 1)])
@pytest.mark.parametrize("zeroes", [False, True])
@pytest.mark.parametrize("number", [1, 20, -1])
@pytest.mark.slow
def test_a_silent_failure_is_noticed_without_waiting(call, output, zeroes, number, monkeypatch):
    import astra.experimental

    healthy, calls, failing = getattr(astra.experimental, call), [], None

    def fails_once(*arguments):
        calls.append(None)
        if len(calls) != failing:
            healthy(*arguments)
        elif zeroes:
            arguments[output][...] = 0

    monkeypatch.setattr(astra.experimental, call, fails_once)
    scan = small_scan(small_geometry("parallel", 12))
    reconstruct(scan, preset="fast", **ON_GPU)
    failing = 2 * len(calls) if number < 0 else len(calls) + number
    with pytest.raises(RuntimeError, match="left its output unwritten"):
        reconstruct(scan, preset="fast", **ON_GPU)


def test_a_callback_gets_a_slice_in_two_dimensions_and_its_checks():
    def callback(x):
        assert odl_caol.to_picture(x).shape == (64, 64)
        with pytest.raises(ValueError, match="must not be negative"):
            odl_caol.EdgePreservingRegularizer(x.space, 1.0, -x.space.one())

    history = reconstruct(small_scan(), preset="fast", callback=callback, **ON_GPU).history
    assert history.iterations >= 17  # a round


def test_a_volume_is_refused_a_device_that_is_not_there():
    with pytest.raises(ValueError, match="no device 'cuda:99'"):
        reconstruct(case("cone")[0], device="cuda:99")
    with pytest.raises(ValueError, match="device must be 'auto', 'cpu', 'cuda'"):
        reconstruct(case("cone")[0], device="gpu")


@pytest.mark.slow
def test_the_command_line_can_use_pytorch_after_hiding_it_from_odl():
    script = """
from odl_caol.cli.main import _import_odl_without_pytorch
_import_odl_without_pytorch()
import odl_caol
scan = odl_caol.simulate_scan(odl_caol.random_phantom(32), 8.0, odl_caol.scanner_geometry(views=8))
assert odl_caol.reconstruct(scan, preset="fast", device="cpu").image.max() > 0.01
"""
    subprocess.run([sys.executable, "-c", script], check=True)
