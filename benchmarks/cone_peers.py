"""mbirjax and RTK on our cone beams. This runs in their own environment.

Its arguments are the scan's file and a job, and it prints the job's result as JSON.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np


def best_time(work: Callable[[], Any], rounds: int = 2) -> float:
    work()
    stamps = [time.perf_counter()]
    for _ in range(rounds):
        work()
        stamps.append(time.perf_counter())
    return float(np.diff(stamps).min())


def mbirjax_model(scan: dict) -> Any:
    import mbirjax

    rows, views, cells = scan["sinogram"].shape
    distances = float(scan["source_to_detector"]), float(scan["source_to_center"])
    model = mbirjax.ConeBeamModel((views, rows, cells), scan["angles"], *distances)
    pitch = float(scan["pitch"])
    model.set_params(delta_det_channel=pitch, delta_det_row=pitch, verbose=0)
    model.set_params(recon_shape=scan["truth"].shape, delta_voxel=float(scan["pixel_size"]))
    return model


def mbirjax_pair(scan: dict) -> float:
    model = mbirjax_model(scan)
    return best_time(lambda: np.asarray(model.back_project(model.forward_project(scan["truth"]))))


def mbirjax_recon(scan: dict, sharpness: str) -> dict[str, float]:
    model, truth = mbirjax_model(scan), scan["truth"]
    model.set_params(sharpness=float(sharpness))
    sinogram = scan["sinogram"].swapaxes(0, 1)
    options = {"weights": np.exp(-sinogram), "print_logs": False, "logfile_path": None}
    model.recon(sinogram, max_iterations=1, **options)  # compiles most of it
    start = time.perf_counter()
    volume = np.moveaxis(np.asarray(model.recon(sinogram, **options)[0]), -1, 0)
    seconds = time.perf_counter() - start
    error = np.linalg.norm(volume - truth) / np.linalg.norm(truth)
    return {"error": float(error), "seconds": seconds}


def image(array: np.ndarray, spacing: list[float]) -> Any:
    import itk

    result = itk.image_from_array(np.ascontiguousarray(array, np.float32))
    result.SetSpacing(spacing)
    result.SetOrigin((-np.multiply(spacing, np.array(array.shape[::-1]) - 1) / 2).tolist())
    return result


def rtk_geometry(scan: dict) -> Any:
    from itk import RTK

    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.degrees(scan["angles"]):
        geometry.AddProjection(
            float(scan["source_to_center"]), float(scan["source_to_detector"]), angle
        )
    return geometry


def rtk_fdk(scan: dict) -> float:
    import itk
    from itk import RTK

    fdk = RTK.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
    size, pitch = scan["sinogram"].shape[-1], float(scan["detector_pitch"])
    volume = image(np.zeros((size,) * 3, np.float32), [float(scan["pixel_size"])] * 3)
    views = image(scan["sinogram"].swapaxes(0, 1), [pitch, pitch, 1.0])
    fdk.SetInput(0, volume)
    fdk.SetInput(1, views)
    fdk.SetGeometry(rtk_geometry(scan))
    start = time.perf_counter()
    fdk.Update()
    return time.perf_counter() - start


def rtk_pair(scan: dict) -> float:
    import itk
    from itk import RTK

    geometry, kind = rtk_geometry(scan), itk.Image[itk.F, 3]
    voxel, cell = [float(scan["pixel_size"])] * 3, [float(scan["pitch"])] * 2 + [1.0]

    def apply(projector: Any, target: Any, source: Any) -> Any:
        projector = projector[kind, kind].New()
        projector.SetInput(0, target)
        projector.SetInput(1, source)
        projector.SetGeometry(geometry)
        projector.Update()
        return projector.GetOutput()

    def pair() -> None:
        empty = image(0 * scan["sinogram"].swapaxes(0, 1), cell)
        views = apply(RTK.JosephForwardProjectionImageFilter, empty, image(scan["truth"], voxel))
        # Its voxel-driven back projector is threaded, and faster than its Joseph one.
        apply(RTK.BackProjectionImageFilter, image(0 * scan["truth"], voxel), views)

    return best_time(pair)


if __name__ == "__main__":
    path, job, *arguments = sys.argv[1:]
    jobs = {one.__name__: one for one in (mbirjax_pair, mbirjax_recon, rtk_pair, rtk_fdk)}
    print(json.dumps(jobs[job](dict(np.load(path)), *arguments)))
