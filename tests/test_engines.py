"""Dask and PyTorch give what NumPy gives in one process."""

import os

import h5py
import numpy as np
import odl
import psutil
import pytest
from helpers import SCIPY_MODES, blocky, relative, small_geometry, small_scan

import odl_caol
from odl_caol.kernels.arrays import to_numpy
from odl_caol.spaces.elements import array_of, element_of

OPTIONS = {"filter_shape": (3, 3), "init": "random", "max_iterations": 6}


@pytest.fixture
def stack(rng):
    return blocky(rng, (9, 30, 31))


def stored(kind, stack, folder):
    if kind == "memmap":
        np.save(folder / "a.npy", stack)
        return np.load(folder / "a.npy", mmap_mode="r")
    if kind == "hdf5":
        with h5py.File(folder / "a.h5", "w") as file:
            file["images"] = stack
        return h5py.File(folder / "a.h5", "r")["images"]
    if kind == "zarr":
        return pytest.importorskip("zarr").create_array(
            folder / "a.zarr", data=stack, chunks=(2, 30, 31)
        )
    if kind == "dask":
        return pytest.importorskip("dask.array").from_array(stack, chunks=(4, 20, 20))
    return list(stack)


@pytest.mark.parametrize("kind", ["list", "memmap", "hdf5", "zarr", "dask"])
def test_every_store_gives_the_same_filters_with_and_without_workers(
    kind, stack, tmp_path, cluster
):
    expected, images = odl_caol.learn_filters(stack, **OPTIONS), stored(kind, stack, tmp_path)
    for scheduler in (None, cluster):
        result = odl_caol.learn_filters(images, scheduler=scheduler, **OPTIONS)
        assert relative(result.filters.kernels, expected.filters.kernels) < 1e-10


def test_a_stack_on_disk_is_read_an_image_at_a_time(stack, tmp_path):
    reads = []

    class Watched:
        shape, dtype = stack.shape, stack.dtype

        def __getitem__(self, index):
            reads.append(stack[index].size)
            return stack[index]

    odl_caol.learn_filters(Watched(), **OPTIONS)
    assert set(reads) == {stack[0].size}


def test_a_stack_reconstructs_across_workers(cluster):
    one = small_scan()
    scan = odl_caol.Scan([one.sinogram, one.sinogram[::-1, ::-1]], one.geometry, image_shape=48)
    there, here = (
        odl_caol.reconstruct(scan, preset="fast", scheduler=s).image for s in (cluster, None)
    )
    assert relative(there, here) < 1e-4


def test_learning_survives_a_killed_worker(stack, cluster):
    victim, steps = next(iter(cluster.run(os.getpid).values())), []

    def kill(_):
        steps.append(None)
        if len(steps) == 2:
            psutil.Process(victim).kill()

    result = odl_caol.learn_filters(stack, scheduler=cluster, callback=kill, **OPTIONS)
    assert victim not in cluster.run(os.getpid).values()
    assert (
        relative(result.filters.kernels, odl_caol.learn_filters(stack, **OPTIONS).filters.kernels)
        < 1e-10
    )


@pytest.mark.parametrize("boundary", SCIPY_MODES)
@pytest.mark.slow
def test_operators_and_functionals_on_pytorch(device, rng, boundary):
    bank, image, psi = odl_caol.random_bank((3, 2)), blocky(rng, (12, 14)), rng.random((12, 14))

    def results(**library):
        space = odl.uniform_discr([0, 0], [1, 2], (12, 14), dtype="float64", **library)
        x, analysis = element_of(space, image), odl_caol.ConvolutionOperator(space, bank, boundary)
        of_filters, codes = odl_caol.FilterConvolutionOperator(x, (3, 2), 6, boundary), analysis(x)
        pooling, filters = odl_caol.AveragePooling(space, 2), of_filters.adjoint(codes)
        yield from (
            codes,
            analysis.adjoint(codes),
            filters,
            of_filters(filters),
            pooling.adjoint(pooling(x)),
        )
        yield odl_caol.Autoencoder(space, bank, 0.01, boundary, psi=psi)(x)
        for functional, point in [
            (odl_caol.L0Norm(codes.space, np.arange(6.0)), codes),
            (odl_caol.LogPenalty(codes.space, 0.1), codes),
            (odl_caol.IndicatorTightFrame(filters.space), filters),
            (odl_caol.IndicatorFilterNorm(filters.space, 0.1), filters),
        ]:
            yield functional.proximal(0.01)(point)
            yield functional(functional.proximal(0.01)(point)) + 1
        for functional in [
            *(
                odl_caol.ConvolutionalRegularizer(space, bank, 0.01, boundary, psi=psi, penalty=p)
                for p in ("l0", "log", "hyperbola")
            ),
            odl_caol.EdgePreservingRegularizer(space, 0.1, psi),
            odl_caol.WeightedLeastSquares(analysis, codes * 2, 3.0),
        ]:
            yield from (functional(x), functional.gradient(x))
        yield odl_caol.recover(
            analysis, codes, bank, alpha=0.01, gamma=1, constraint=(0, None), iterations=5
        ).image

    for found, expected in zip(results(impl="pytorch", device=device), results(), strict=True):
        if hasattr(found, "space"):
            assert str(array_of(found).device) == device
        assert relative(to_numpy(array_of(found)), array_of(expected)) < 1e-9


@pytest.mark.parametrize(
    "options",
    [{"accelerate": True}, {"diversity": 5.0, "majorizer": "diagonal"}, {"lambda_codes": 2}],
)
def test_learning_on_pytorch(device, stack, options):
    space = odl.rn(stack.shape[1:], dtype="float64", impl="pytorch", device=device)
    found = odl_caol.learn_filters(
        [element_of(space, image) for image in stack], **OPTIONS, **options
    )
    assert (
        relative(
            found.filters.kernels,
            odl_caol.learn_filters(stack, **OPTIONS, **options).filters.kernels,
        )
        < 1e-9
    )


@pytest.mark.parametrize(
    "backend", ["native", "astra_cpu", pytest.param("astra_cuda", marks=pytest.mark.gpu)]
)
@pytest.mark.sampled
def test_reconstruction_on_pytorch(device, backend):
    if backend not in odl_caol.available_backends():
        pytest.skip("ASTRA is not installed")
    scan, options = small_scan(small_geometry("arc")), {"preset": "fast", "backend": backend}
    assert (
        relative(
            odl_caol.reconstruct(scan, device=device, **options),
            odl_caol.reconstruct(scan, **options).image,
        )
        < 1e-3
    )
