"""Speed and memory beside the peers. Run it on an idle machine."""

import math
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy.linalg
from cases import load_case
from svmbir_peer import svmbir_contender
from tables import log, row
from timing import report_ratios, run_parts, seconds, spread, take_turns

import odl_caol
from odl_caol import datasets

ALPHA, TAPS = 1e-4, 49
THREADS = odl_caol.thread_count()
TARGET_HU, MOST_STEPS = 37.0, 50


def xcat_slices() -> np.ndarray:
    slices = datasets.xcat_training_slices(10).pixels
    return slices / slices.max()


def projector() -> None:
    """A forward and a back projection, 420 x 420 and 123 x 888."""
    space = odl_caol.image_space(420, 500 / 512)
    image = odl_caol.to_element(space, xcat_slices()[0])

    def pair(operator: Callable) -> None:
        operator.adjoint(operator(image))

    for scanner in ("ge-lightspeed", "flat"):
        geometry = odl_caol.scanner_geometry(scanner, 123)
        names = ("native", "astra_cpu")
        contenders = {
            name: partial(pair, odl_caol.ray_transform(space, geometry, name)) for name in names
        }
        if scanner == "flat":
            # astra_cpu has one thread. Its best case is ODL's operator, with the views split.
            from odl.applications.tomo import RayTransform

            shares = [
                geometry.with_angles(angles).to_odl()
                for angles in np.array_split(geometry.angles, THREADS)
            ]
            parts = [RayTransform(space, share, impl="astra_cpu") for share in shares]
            pool = ThreadPoolExecutor(THREADS)
            contenders["astra_cpu, views split over threads"] = lambda: list(pool.map(pair, parts))  # noqa: B023
        report_ratios(take_turns(contenders, 7), f"{geometry.detector} detector")


def iteration_time(
    images: np.ndarray, start: odl_caol.FilterBank, count: int = 3, **options: object
) -> float:
    """Return the time of one whole iteration of learn_filters, without its set-up."""
    stamps: list[float] = []
    options = {"alpha": ALPHA, **options, "callback": lambda _: stamps.append(time.perf_counter())}
    odl_caol.learn_filters(images, init=start, max_iterations=count + 1, **options)
    return (stamps[-1] - stamps[0]) / count


def numpy_iteration(patches: np.ndarray, codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    np.matmul(rows, patches, out=codes)
    correlation = np.zeros((TAPS, TAPS))
    for start in range(0, codes.shape[1], 1 << 14):  # in pieces that stay in the cache
        piece = codes[:, start : start + (1 << 14)]
        piece *= np.abs(piece) >= math.sqrt(2 * ALPHA)
    correlation += codes @ patches.T
    return scipy.linalg.polar(correlation)[0] / 7


def torch_iteration(padded: object, rows: np.ndarray) -> np.ndarray:
    import torch

    weights = torch.from_numpy(rows.reshape(TAPS, 1, 7, 7)[..., ::-1, ::-1].copy())
    weights, correlation = weights.contiguous(memory_format=torch.channels_last), 0
    for image in padded.split(1):
        codes = torch.nn.functional.hardshrink(
            torch.nn.functional.conv2d(image, weights), math.sqrt(2 * ALPHA)
        )
        correlation += torch.nn.grad.conv2d_weight(image, weights.shape, codes).double()
    return scipy.linalg.polar(correlation.numpy()[..., ::-1, ::-1].reshape(TAPS, TAPS))[0] / 7


def learning() -> None:
    """A learning iteration on ten XCAT slices, 7 x 7 x 49, float32."""
    import torch

    torch.set_num_threads(THREADS)
    images, start = xcat_slices(), odl_caol.load_filters("phantom")
    rows, padded = start.matrix.T.copy(), np.pad(images, [(0, 0), (3, 3), (3, 3)], "wrap")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (420, 420), axis=(1, 2))
    patches = np.moveaxis(windows[:, ::-1, ::-1], 0, 2).reshape(TAPS, -1)
    tensor = torch.from_numpy(padded[:, None]).contiguous(memory_format=torch.channels_last)
    peers = {
        "NumPy, stored patches": partial(numpy_iteration, patches, np.empty_like(patches), rows),
        "PyTorch conv2d": partial(torch_iteration, tensor, rows),
    }
    ours = odl_caol.learn_filters(
        images, init=start, alpha=ALPHA, max_iterations=1
    ).filters.matrix.T
    for name, peer in peers.items():
        log(f"{name} gives our filters to {np.linalg.norm(peer() - ours):.0e}")
    own: list[float] = []
    times = take_turns({"odl_caol": lambda: own.append(iteration_time(images, start)), **peers}, 7)
    report_ratios({**times, "odl_caol": np.array(own[1:])})


def flop_rate() -> None:
    """The same on images with no flat regions, as 4 R K FLOP a pixel, beside a large sgemm."""
    rng, start = np.random.default_rng(0), odl_caol.load_filters("phantom")
    matrix = rng.standard_normal((3000, 3000), np.float32)
    noise = rng.standard_normal((10, 420, 420), np.float32)
    for name, images in {
        "XCAT with 2% noise": xcat_slices() + 0.02 * noise,
        "white noise, dense codes": noise,
    }.items():
        shares = []
        for _ in range(7):
            peak = 2 * 3000**3 / seconds(lambda: matrix @ matrix)
            time.sleep(0.2)
            shares.append(4 * TAPS**2 * images.size / iteration_time(images, start, 2) / peak)
        row(
            {
                "Images": name,
                "Share of sgemm's rate": spread(np.array(shares), ".0%"),
                "sgemm (GFLOP/s)": f"{peak / 1e9:.0f}",
            }
        )


def fast_preset() -> None:
    """The paper's scan to 37 HU: preset "fast" beside svmbir. Neither checks the data."""
    scan, truth = load_case("xcat/123/1e5")
    fast = partial(odl_caol.reconstruct, scan, preset="fast", backend="native", corrections=False)

    def stopped(method: str) -> Callable:
        """As svmbir does, it takes the fewest steps that reach the target."""
        runs = (partial(fast, method, iterations=count) for count in range(1, MOST_STEPS))
        return next(run for run in runs if odl_caol.compare(run(), truth).rmse_hu <= TARGET_HU)

    contenders = {
        "fast": fast,
        "fast, stopped at the target": stopped("caol"),
        "our EP, stopped at the target": stopped("ep"),
        "svmbir, stopped at the target": svmbir_contender(scan, truth, TARGET_HU),
    }
    errors = {
        name: f"{odl_caol.compare(work(), truth).rmse_hu:.1f} HU"
        for name, work in contenders.items()
    }
    report_ratios(take_turns(contenders, 5), errors=errors)


def scaling() -> None:
    """Learning on up to 400 images of 512 x 512 with no flat regions."""
    images, start = (
        np.random.default_rng(0).random((400, 512, 512), np.float32),
        odl_caol.dct_bank((7, 7)),
    )
    iteration_time(images[:4], start, 1)
    for count in (25, 100, 400):
        each = iteration_time(images[:count], start, 1, alpha=0.02) / count
        row({"Measure": f"Time an image, among {count}", "Value": f"{1e3 * each:.1f} ms"})
    tracemalloc.start()
    odl_caol.learn_filters(images, max_iterations=0)
    extra = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    memory = f"{extra / 1e6:.0f} MB, or {extra / images.nbytes:.1%}"
    row({"Measure": "Memory beyond the images", "Value": memory})


def dask_overhead() -> None:
    """An iteration on a local cluster of processes, on shards so small that all is overhead."""
    from distributed import Client

    start = odl_caol.dct_bank((7, 7))
    images = np.random.default_rng(0).random((16, 8, 8), np.float32)
    with Client(n_workers=THREADS, threads_per_worker=1, dashboard_address=None) as client:
        for name, data in {"16 tiny shards": images, "ten XCAT slices": xcat_slices()}.items():
            there, here = (
                np.array([iteration_time(data, start, scheduler=s) for _ in range(6)][1:])
                for s in (client, None)
            )
            row(
                {
                    "Images": name,
                    "On the cluster (ms)": spread(1e3 * there),
                    "In one process (ms)": spread(1e3 * here),
                }
            )


if __name__ == "__main__":
    run_parts(__doc__, projector, learning, flop_rate, fast_preset, scaling, dask_overhead)
