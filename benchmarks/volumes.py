"""Stacks and cone beams beside svmbir, mbirjax and RTK. Run it on an idle machine."""

import itertools
import json
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import odl
from cases import STORE, remembered
from cone_peers import best_time
from odl.applications import tomo
from tables import note, row
from timing import report_ratios, run_parts, seconds, take_turns

import odl_caol
from odl_caol import HU, Scan, datasets

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import ellipsoids

PEERS = STORE.parent / "peers" / "bin" / "python"
# svmbir's sigma_x in HU, its weight across slices, and the model error in its rays' weights.
SVMBIR_PRIORS = (130, 240, 400), (2.5, 5.0, 10.0), (0.7, 1.6, 3.0)
SHARPNESSES = (-2.0, -1.0, 0.0, 1.0)  # of mbirjax; the last is its default
# The rays and their weights as corrected and in subsets, and the model's weights.
WORKING_COPIES = 5


@cache
def xcat_stack() -> tuple[Scan, np.ndarray]:
    volume = datasets.xcat_test_volume()
    geometry = replace(
        odl_caol.scanner_geometry("parallel", 60), cells=256, detector_pitch=2 * volume.pixel_size
    )
    scan = odl_caol.simulate_scan(
        volume.pixels,
        volume.pixel_size,
        geometry,
        3e4,
        size=210,
        slice_thickness=volume.slice_spacing,
    )
    return scan, odl_caol.match_grid(volume.pixels, (16, 210, 210))


def svmbir_stack(sigma: float, across: float, model_error: float, iterations: int) -> np.ndarray:
    import svmbir

    scan = xcat_stack()[0]
    weights = scan.weights / (1 + scan.weights * (model_error * 0.02 * scan.pixel_size) ** 2)
    first = odl_caol.reconstruct(scan, "fbp", preset="paper", corrections=False).image
    image = svmbir.recon(
        scan.sinogram.swapaxes(0, 1),
        scan.geometry.angles,
        num_rows=210,
        num_cols=210,
        delta_channel=scan.geometry.detector_pitch,
        delta_pixel=scan.pixel_size,
        init_image=np.rot90(first, 1, (1, 2))[:, ::-1].copy(),  # far better than its coarse grids
        max_resolutions=0,
        weights=weights.swapaxes(0, 1),
        sigma_y=1.0,
        sigma_x=sigma * HU,
        p=1.0,
        T=0.1,
        b_interslice=across,
        relax_factor=1.4,
        max_iterations=iterations,
        stop_threshold=0.0,
        num_threads=odl_caol.thread_count(),
        svmbir_lib_path=str(STORE / "svmbir"),
        verbose=0,
    )
    return np.rot90(image[:, ::-1], -1, (1, 2))


def stack() -> None:
    """Sixteen XCAT slices of 210 x 210, 60 views, 3e4 photons. svmbir is tuned on them."""
    scan, truth = xcat_stack()

    def error(settings: tuple) -> float:
        return remembered(
            "volumes",
            f"svmbir {settings}",
            lambda: odl_caol.compare(svmbir_stack(*settings), truth).rmse_hu,
        )

    prior = min(itertools.product(*SVMBIR_PRIORS), key=lambda one: error((*one, 11)))
    counts = (11, 15, 20, 25, 30, 40, 60)
    least = min(error((*prior, count)) for count in counts)
    count = next(count for count in counts if error((*prior, count)) < 1.01 * least)
    note(
        f"At its best svmbir has {least:.1f} HU, and is within 1% of that after {count} iterations."
    )
    ours = partial(odl_caol.reconstruct, backend="native", corrections=False)
    for name, work in {
        "fast": partial(ours, scan, preset="fast"),
        "paper, slice by slice": partial(ours, scan, preset="paper"),
        "slice by slice": partial(ours, replace(scan, row_pitch=None)),
        "EP": partial(ours, scan, "ep"),
        "default": partial(ours, scan),
    }.items():
        rmse = odl_caol.compare(work(), truth).rmse_hu
        row({"Method": name, "RMSE (HU)": f"{rmse:.1f}", "Seconds": f"{seconds(work):.1f}"})
    contenders = {
        "fast": partial(ours, scan, preset="fast"),
        "svmbir": partial(svmbir_stack, *prior, count),
    }
    report_ratios(take_turns(contenders, 3))


def pair_of(space: Any, geometry: Any, repeats: int = 1) -> Any:
    operator = odl_caol.ray_transform(space, geometry, "native")
    x = space.element(np.random.default_rng(0).random(space.shape, "f"))
    return lambda: [operator.adjoint(operator(x)) for _ in range(repeats)]


def lanes() -> None:
    """A projection pair of 16 slices at once, beside 16 pairs of one."""
    for size, views, cells in [(210, 60, 256), (420, 123, 600)]:
        angles, half = odl.uniform_partition(0, np.pi, views), 0.6 * size
        volume = odl.uniform_discr(
            [-size / 2, -size / 2, 0], [size / 2, size / 2, 16], (size, size, 16), dtype="float32"
        )
        rows = tomo.Parallel3dAxisGeometry(
            angles, odl.uniform_partition([-half, 0], [half, 16], (cells, 16))
        )
        line = tomo.Parallel2dGeometry(angles, odl.uniform_partition(-half, half, cells))
        report_ratios(
            take_turns(
                {
                    "16 at once": pair_of(volume, rows, 4),
                    "one by one": pair_of(odl_caol.image_space(size, 1.0), line, 64),
                },
                7,
            ),
            f"{size} x {size}, {views} views of {cells} cells",
        )


@cache
def cone_scan(size: int) -> tuple[Scan, np.ndarray]:
    path, geometry = STORE / f"cone{size}.npz", ellipsoids.cone(size, 60 * size // 128)
    if not path.exists():
        body = ellipsoids.Ellipsoids.random(1)
        counts = odl_caol.noisy_counts(body.sinogram(geometry), 1e4)
        layout = {
            name: getattr(geometry, name)
            for name in ("angles", "source_to_center", "source_to_detector")
        }
        truth = body.volume((size,) * 3, 100 / size, fine=2).astype("f4")
        STORE.mkdir(parents=True, exist_ok=True)
        np.savez(
            path,
            sinogram=np.log(1e4 / counts).astype("f4"),
            truth=truth,
            pitch=geometry.row_pitch,
            pixel_size=100 / size,
            **layout,
        )
    stored, grid = (
        np.load(path),
        {"image_shape": size, "pixel_size": 100 / size, "image_slices": size},
    )
    return Scan.from_counts(
        1e4 * np.exp(-stored["sinogram"]), geometry, photons=1e4, **grid
    ), stored["truth"]


def peer(*job: object, scan: Path = STORE / "cone128.npz") -> Any:
    command = [
        PEERS,
        Path(__file__).with_name("cone_peers.py"),
        scan,
        *map(str, job),
    ]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def cone_pair() -> None:
    """A cone-beam pair: 128^3 voxels, 60 views of 160 x 160."""
    scan = cone_scan(128)[0]
    ours = best_time(pair_of(scan.grid.space(), scan.geometry))  # as the peers are timed
    times = {"ours": ours, "mbirjax": peer("mbirjax_pair"), "RTK": peer("rtk_pair")}
    for name, time in times.items():
        row({"Method": name, "Seconds": f"{time:.3g}", "Time ratio": f"{time / ours:.1f}"})


def _cells(error: float, time: float | None = None) -> dict[str, str]:
    return {"Error": f"{error:.2%}", "Seconds": "" if time is None else f"{time:.1f}"}


def reconstructed(size: int, **settings: Any) -> dict[str, str]:
    (scan, truth), results = cone_scan(size), []
    time = seconds(lambda: results.append(odl_caol.reconstruct(scan, **settings).image))
    return _cells(np.linalg.norm(results[0] - truth) / np.linalg.norm(truth), time)


def cone() -> None:
    """That scan of ellipsoids at 1e4 photons, with no parameter given."""
    reconstructed(128, preset="fast")  # loads the kernels
    for name, settings in {
        "FDK": {"method": "fbp"},
        "EP": {"method": "ep"},
        "fast": {"preset": "fast"},
        "default": {},
    }.items():
        row({"Method": name, **reconstructed(128, **settings)})
    errors = {}
    for sharpness in SHARPNESSES:
        job = "mbirjax_recon", sharpness
        errors[sharpness] = remembered("volumes", str(job), partial(peer, *job))["error"]
        row({"Method": f"mbirjax, sharpness {sharpness:g}", **_cells(errors[sharpness])})
    best = peer("mbirjax_recon", min(errors, key=errors.__getitem__))  # timed in this run
    row({"Method": "mbirjax at its best", **_cells(best["error"], best["seconds"])})
    row({"Method": "default, timed again", **reconstructed(128)})


def growth() -> None:
    """Time and memory at 128^3 from 60 views, and at 256^3 from 120."""
    reconstructed(128, preset="fast")  # loads the kernels
    for preset, size in itertools.product(("fast", "balanced"), (128, 256)):
        cone_scan(size)
        tracemalloc.start()
        outcome = reconstructed(size, preset=preset, corrections=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        copies = WORKING_COPIES * cone_scan(size)[0].sinogram.nbytes
        row(
            {
                "Preset": preset,
                "Voxels": f"{size}^3",
                **outcome,
                "Bytes a voxel": f"{peak / size**3:.0f}",
                "Of those, copies of the data": f"{copies / size**3:.0f}",
            }
        )


if __name__ == "__main__":
    run_parts(__doc__, stack, lanes, cone_pair, cone, growth)
