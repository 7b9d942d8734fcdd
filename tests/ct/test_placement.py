"""What ``"auto"`` picks, and what happens when a GPU is wrong, slow or full.

PyTorch pretends to have a GPU, with the stand-in for ASTRA.
"""

import json
import re
import sys
import warnings

import numpy as np
import pytest
from ellipsoids import Ellipsoids, cone, cone_scan, stack_scan
from helpers import relative, small_geometry, small_scan, write_scan
from typer.testing import CliRunner

import odl_caol
from odl_caol import reconstruct
from odl_caol.cli.main import app
from odl_caol.ct.methods.method import IterativeMethod
from odl_caol.ct.run import placement, trials, trust, workers

torch = pytest.importorskip("torch")


@pytest.fixture
def gpu(stand_in_gpu, pretend_gpu):
    torch.set_num_threads(1)
    return stand_in_gpu


@pytest.fixture
def trusted_gpu(gpu, monkeypatch):
    monkeypatch.setattr(trust, "objection", lambda _: None)


def place_of(result):
    return result.settings["backend"], result.settings.get("device")


def long_stack():
    return stack_scan(
        small_geometry("parallel", 16, cells=40, detector_pitch=2.9), 24, 20, 5.0, 2.0
    )


@pytest.mark.slow
def test_auto_takes_a_gpu_that_passes_its_trials_and_doctor_times_it(gpu, monkeypatch):
    assert place_of(reconstruct(small_scan(), preset="fast")) == ("astra_cuda", "cuda:0")
    assert place_of(reconstruct(small_scan(), "fbp")) == ("astra_cuda", "cuda:0")
    assert place_of(reconstruct(small_scan(), "fbp", backend="native")) == ("native", None)
    monkeypatch.setattr(trials, "SIZES", {"cone": (16, 16)})
    doctor = CliRunner().invoke(app, ["doctor", "--benchmark"])
    assert doctor.exit_code == 0
    assert re.search(
        r"device +ok.*\nauto +astra_cuda on cuda:0\ngpu +none: a stand-in", doctor.output
    )
    errors = np.array(re.findall(r" s +([\d.]+)%", doctor.output), float).reshape(2, 3)
    assert np.allclose(errors, errors[:, :1], rtol=0.05)
    assert (errors[1] < errors[0]).all()


def flips_volumes(call):
    def wrong(key, volume, views):
        call(key, volume, views)
        if len(volume) > 16:
            volume[...] = volume.flip(2) if torch.is_tensor(volume) else volume[..., ::-1]

    return wrong


def raises(_):
    def failing(*_):
        raise Exception("no kernel image")

    return failing


@pytest.mark.parametrize(
    ("fault", "reason"), [(flips_volumes, "its projector disagrees"), (raises, "no kernel image")]
)
@pytest.mark.slow
def test_auto_falls_back_from_a_gpu_that_differs_or_fails(gpu, monkeypatch, fault, reason):
    monkeypatch.setattr(gpu, "direct_BP3D", fault(gpu.direct_BP3D))
    with pytest.warns(UserWarning, match=f"cuda is not used, since {reason}"):
        result = reconstruct(small_scan(), preset="fast")
    assert place_of(result) == ("native", None)
    assert placement.gpus_for("auto", "auto") == 0  # so each core gets a worker
    doctor = CliRunner().invoke(app, ["doctor"])
    assert doctor.exit_code == 1
    assert re.search(f"astra_cuda +FAILED(.|\n)*device +FAILED: cuda: {reason}", doctor.output)


@pytest.mark.parametrize("has_pytorch", [True, False])
@pytest.mark.filterwarnings("ignore:the GPU can take only")
def test_auto_takes_a_gpu_only_for_the_jobs_that_it_is_faster_on(
    trusted_gpu, monkeypatch, has_pytorch
):
    def race(kind, size, is_fbp, *place):
        return trials.Outcome(100.0 if place else size, 0.1)

    monkeypatch.setattr(placement, "has_own_kernels", lambda: True)
    monkeypatch.setattr(placement, "race", race)
    monkeypatch.setattr(placement, "gpu_count", lambda: int(has_pytorch))
    small = small_scan()
    large = small.changed(image_shape=(150, 150), pixel_size=1.5)
    assert place_of(reconstruct(small, "fbp")) == ("native", None)
    assert place_of(reconstruct(large, "fbp")) == ("astra_cuda", "cuda:0" if has_pytorch else None)
    assert place_of(reconstruct(small, "fbp", backend="astra_cuda"))[0] == "astra_cuda"


def test_auto_goes_on_with_the_cpu_under_a_driver_that_is_too_old_for_pytorch(gpu, monkeypatch):
    def start():
        raise RuntimeError("The NVIDIA driver on your system is too old.")

    monkeypatch.setattr(torch.cuda, "current_device", start)
    with pytest.warns(UserWarning, match="PyTorch cannot start it: The NVIDIA driver .* too old;"):
        assert place_of(reconstruct(small_scan(), "fbp")) == ("native", None)
    assert "too old" in CliRunner().invoke(app, ["doctor"]).output


def test_the_initial_image_may_lie_on_the_gpu(trusted_gpu):
    start = reconstruct(small_scan(), "fbp").image
    images = [
        reconstruct(small_scan(), initial=one, iterations=2).image
        for one in (start, torch.asarray(start, device="cuda"))
    ]
    assert np.array_equal(*images)


def test_what_pytorch_would_gain_is_said_once(stand_in_gpu, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert place_of(reconstruct(small_scan(), "fbp", backend="astra_cuda"))[1] is None
    assert ["CUDA build of PyTorch" in str(one.message) for one in caught] == [True]


@pytest.mark.parametrize(
    ("flags", "place"),
    [
        ("", '"astra_cuda", "cuda:0"'),
        ("--device CUDA:0 --backend astra_cuda", '"astra_cuda", "cuda:0"'),
        ("--device cpu", '"native"'),
    ],
)
def test_the_command_takes_a_device(trusted_gpu, tmp_path, flags, place):
    line = f"reconstruct {write_scan(tmp_path)} -o {tmp_path / 'a.npy'} --preset fast {flags}"
    assert CliRunner().invoke(app, line.split()).exit_code == 0
    record = json.loads((tmp_path / "a.npy.json").read_text())
    assert (
        json.dumps([record[key] for key in ("backend", "device") if key in record]) == f"[{place}]"
    )


def test_slabs_are_sized_by_the_devices_memory(trusted_gpu, monkeypatch):
    scan, thickest = long_stack()[0], []
    for free in (1e10, 1e6):
        monkeypatch.setattr(placement, "free_memory", lambda _, free=free: free)
        shapes = []
        reconstruct(scan, preset="fast", callback=shapes.append)
        thickest.append(max(x.shape[2] for x in shapes))
    assert thickest == [24, 16]


def fill_beyond(monkeypatch, slices):
    solve = IterativeMethod._solve

    def limited(method, scan, *more):
        if method.device and scan.setup.slices > slices:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
        return solve(method, scan, *more)

    monkeypatch.setattr(IterativeMethod, "_solve", limited)


@pytest.mark.parametrize("scheduler", [None, "synchronous"])
@pytest.mark.parametrize("kind", ["stack", "cone"])
@pytest.mark.slow
def test_a_full_gpu_gets_thinner_slabs(trusted_gpu, monkeypatch, kind, scheduler):
    scan, truth = (
        long_stack() if kind == "stack" else cone_scan(Ellipsoids.random(), cone(20, 16), 20)
    )
    expected, shares = reconstruct(scan, preset="fast", backend="native"), []
    fill_beyond(monkeypatch, 17)
    with pytest.warns(UserWarning, match="out of memory, so slabs of 1[02] slices"):
        result = reconstruct(scan, preset="fast", scheduler=scheduler, progress=shares.append)
    assert place_of(result) == ("astra_cuda", "cuda:0")
    assert relative(result, truth) < 1.05 * relative(expected, truth)
    assert shares == sorted(shares) and shares[-1] == 1


def test_a_gpu_that_no_slab_fits_is_left_or_named(trusted_gpu, monkeypatch):
    fill_beyond(monkeypatch, 0)
    with pytest.warns(UserWarning, match="so the CPU will be tried"):
        assert place_of(reconstruct(small_scan(), preset="fast")) == ("native", None)
    with pytest.raises(MemoryError, match="does not fit the GPU"):
        reconstruct(small_scan(), preset="fast", device="cuda", backend="astra_cuda")


@pytest.mark.slow
def test_each_worker_takes_its_own_gpu(cluster, monkeypatch):
    class Job:
        def results(self, seat):
            import time

            from distributed import get_worker

            time.sleep(0.05)  # so that no worker takes all
            return [(get_worker().address, seat)]

    cluster.wait_for_workers(2)
    seats = dict(workers.across_workers([Job() for _ in range(12)], cluster))
    assert sorted(seats.values()) == [0, 1]
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    for device, expected in {"cuda": [0, 1, 0], "cuda:1": [1, 1, 1]}.items():
        settings = odl_caol.Settings(device=device, backend="native")
        assert [settings.placed(seat=seat).device for seat in range(3)] == [
            f"cuda:{i}" for i in expected
        ]
    monkeypatch.setattr(placement, "free_memory", lambda _: 12.0)
    assert placement.device_memory("native", "cuda", 0, threads=6) == 4
