from dataclasses import replace

import cuda_stand_in
import numpy as np
import odl
import pytest
from helpers import relative, rmse, small_geometry, small_scan
from odl.applications import tomo
from odl.applications.tomo.backends.astra_cuda import AstraCudaImpl
from odl.applications.tomo.operators.ray_trafo import RAY_TRAFO_IMPLS
from typer.testing import CliRunner

import odl_caol
from odl_caol.cli.main import app
from odl_caol.ct.run import trials, trust
from odl_caol.kernels import astra_calls
from odl_caol.kernels.footprint import Footprint

RUNS = [("ep", "balanced"), ("caol", "fast"), ("caol", "balanced"), ("caol", "best")]


@pytest.mark.gpu
@pytest.mark.parametrize(
    ("detector", "cells_per_pixel"), [("arc", 1), ("flat", 7), ("parallel", 2.5)]
)
@pytest.mark.parametrize(("method", "preset"), RUNS)
@pytest.mark.slow
def test_cuda_ends_within_three_percent_of_native(detector, cells_per_pixel, method, preset):
    geometry = small_geometry(detector, 24, detector_offset=1.25)
    finer = cells_per_pixel * geometry.resolution / 4
    geometry = replace(
        geometry,
        cells=round(geometry.cells * finer),
        detector_pitch=geometry.detector_pitch / finer,
    )
    scan = small_scan(geometry, photons=3e4 / finer)
    native, cuda = (
        rmse(odl_caol.reconstruct(scan, method, preset=preset, backend=name))
        for name in ("native", "astra_cuda")
    )
    assert cuda == pytest.approx(native, rel=0.03)


@pytest.mark.gpu
def test_a_users_shifted_fan_beam_and_image(rng):
    space = odl.uniform_discr([-40, -60], [80, 30], (40, 30), dtype="float32")
    partitions = odl.uniform_partition(0, 5, 9), odl.uniform_partition(-200, 230, 300)
    geometry = tomo.FanBeamGeometry(
        *partitions, 400, 200, src_to_det_init=(1, 1), translation=(5, -3)
    )
    native, cuda = (odl_caol.ray_transform(space, geometry, b) for b in ("native", "astra_cuda"))
    x, y = rng.random(space.shape), rng.standard_normal(native.range.shape)
    assert relative(cuda(x).data, native(x).data) < 0.01
    assert relative(cuda.adjoint(y).data, native.adjoint(y).data) < 0.15


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.slow
def test_auto_takes_a_gpu_that_answers(stand_in_gpu, device):
    if device:
        device = pytest.importorskip("torch").device(device)
    scan = small_scan(small_geometry("arc"))
    result = odl_caol.reconstruct(scan, preset="fast", device=device)
    assert result.settings["backend"] == "astra_cuda"
    assert result.settings.get("device") == (device and "cpu")
    assert (
        relative(result, odl_caol.reconstruct(scan, preset="fast", backend="native").image) < 0.01
    )


def test_a_device_is_named_with_its_index_or_refused(monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    for device in ("cuda", torch.device("cuda"), torch.device("cuda", 1)):
        assert odl_caol.Settings(device=device, backend="native").resolved().device == "cuda:1"
    with pytest.raises(ValueError, match="no device 'cuda:2' here, only cpu, cuda:0, cuda:1"):
        odl_caol.reconstruct(small_scan(), device="cuda:2", backend="native")


@pytest.mark.slow
def test_the_check_fails_a_back_projector_that_skips_data(stand_in_gpu, monkeypatch):
    assert odl_caol.check_backend("astra_cuda").passed
    monkeypatch.setattr(Footprint, "back_project", lambda _, views, sample: sample(views))
    check = odl_caol.check_backend("astra_cuda")
    assert check.projection < 0.001
    assert min(check.back_projection, check.reconstruction) > 0.5
    with pytest.warns(UserWarning, match="disagrees with 'native'"):
        assert odl_caol.resolve_backend("auto") == "native"
    doctor = CliRunner().invoke(app, ["doctor"])
    assert (doctor.exit_code, "astra_cuda    FAILED" in doctor.output) == (1, True)


@pytest.mark.parametrize(("call", "output"), [("direct_FP3D", 2), ("direct_BP3D", 1)])
@pytest.mark.parametrize("zeroes", [False, True])
def test_one_gpu_call_that_fails_silently_is_noticed(
    stand_in_gpu, monkeypatch, call, output, zeroes
):
    healthy, calls = getattr(stand_in_gpu, call), []

    def fails_once(*arguments):
        calls.append(None)
        if len(calls) != 20:
            healthy(*arguments)
        elif zeroes:
            arguments[output][...] = 0

    monkeypatch.setattr(stand_in_gpu, call, fails_once)
    with pytest.raises(RuntimeError, match="left its output unwritten"):
        odl_caol.reconstruct(small_scan(), backend="astra_cuda")


@pytest.mark.gpu
def test_zeros_that_are_right_are_no_failure():
    geometry = small_geometry("parallel", angles=[0.0], cells=20)
    narrow, wide = (
        odl_caol.ray_transform(odl_caol.image_space(size, 2.0), geometry, "astra_cuda")
        for size in (6, 90)
    )
    assert abs(narrow.adjoint(np.eye(1, 20)).data).max() < 1e-6
    assert not wide(np.eye(90, k=85)).data.any()


@pytest.mark.parametrize("is_fbp", [True, False])
def test_views_that_miss_the_volume_do_not_shift_the_hosts_data(stand_in_gpu, is_fbp):
    cpu, gpu = (trials.trial("helix", 16, is_fbp, one).error for one in ("native", "astra_cuda"))
    assert gpu == pytest.approx(cpu, rel=0.03)


def test_the_trials_would_notice_such_a_shift(stand_in_gpu, monkeypatch):
    monkeypatch.setattr(astra_calls, "_guard_view", lambda view, *_: view)
    monkeypatch.setattr(trust, "SIZES", {"helix": trials.SIZES["helix"]})
    assert trust.objection(None).startswith("a small helix has an error")


def test_a_full_gpu_does_not_end_a_process_without_pytorch(stand_in_gpu, monkeypatch):
    monkeypatch.setattr(trust, "objection", lambda _: None)
    monkeypatch.setattr(cuda_stand_in.gpu, "free_bytes", 100)
    with pytest.warns(UserWarning, match="so the CPU will be tried"):
        result = odl_caol.reconstruct(small_scan(), "fbp", device=None)
    assert result.settings["backend"] == "native"
    assert cuda_stand_in.gpu.stated_bytes == 0  # ASTRA may split its other users' jobs again
    monkeypatch.setattr(astra_calls, "ENDLESS_MEMORY", 0)
    with pytest.raises(cuda_stand_in.Aborted):
        odl_caol.reconstruct(small_scan(), "fbp", device=None)


def test_cuda_without_a_gpu_is_refused(monkeypatch):
    monkeypatch.delitem(RAY_TRAFO_IMPLS, "astra_cuda", raising=False)
    assert odl_caol.resolve_backend("auto") == "native"
    with pytest.raises(RuntimeError, match="'astra_cuda' is not available"):
        odl_caol.reconstruct(small_scan(), backend="astra_cuda")


def test_asking_a_gpu_without_a_context_does_not_kill_python(monkeypatch, request):
    pytest.importorskip("astra")
    if "astra_cuda" in RAY_TRAFO_IMPLS:
        pytest.skip("a GPU answers")
    monkeypatch.setitem(RAY_TRAFO_IMPLS, "astra_cuda", AstraCudaImpl)
    request.addfinalizer(cuda_stand_in.forget_gpu)
    with pytest.warns(UserWarning, match="using 'native'"):
        assert odl_caol.resolve_backend("auto") == "native"
    with pytest.raises(RuntimeError, match="astra_cuda"):
        odl_caol.check_backend("astra_cuda")
