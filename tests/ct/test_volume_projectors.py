"""The 3-D ray transform, against exact integrals and in ODL's own solvers."""

import pickle

import numpy as np
import odl
import pytest
from ellipsoids import Ellipsoids, cone, cone_scan
from helpers import dense, relative
from odl.applications import tomo

import odl_caol

ANGLES = odl.uniform_partition(0, 2 * np.pi, 7)
PANEL = odl.uniform_partition([-120, -90], [130, 100], (50, 41))
GEOMETRIES = {
    "circular": tomo.ConeBeamGeometry(ANGLES, PANEL, 200, 200),
    "helical": tomo.ConeBeamGeometry(ANGLES, PANEL, 200, 150, pitch=40, offset_along_axis=-20),
    "cylinder": tomo.ConeBeamGeometry(
        ANGLES,
        odl.uniform_partition([-0.3, -90], [0.3, 100], (50, 41)),
        200,
        200,
        det_curvature_radius=(400, None),
    ),
    "sphere": tomo.ConeBeamGeometry(
        ANGLES,
        odl.uniform_partition([-0.3, -0.2], [0.3, 0.25], (50, 41)),
        200,
        200,
        det_curvature_radius=(400, 400),
    ),
    "axis along x": tomo.ConeBeamGeometry(ANGLES, PANEL, 200, 200, axis=(-1, 0, 0)),
    "tilted axis": tomo.ConeBeamGeometry(ANGLES, PANEL, 200, 200, axis=(1, 0, 3)),
    "fine rows": tomo.ConeBeamGeometry(
        ANGLES, odl.uniform_partition([-120, -90], [130, 100], (40, 130)), 200, 200
    ),
    "coarse rows": tomo.ConeBeamGeometry(
        ANGLES, odl.uniform_partition([-120, -90], [130, 100], (120, 16)), 200, 200
    ),
    "stack": tomo.Parallel3dAxisGeometry(
        ANGLES, odl.uniform_partition([-60, -36], [60, 40], (50, 35))
    ),
    "parallel": tomo.Parallel3dAxisGeometry(
        ANGLES, odl.uniform_partition([-60, -50], [60, 40], (50, 30)), translation=(3, -2, 1)
    ),
}


def space_of(shape=(44, 40, 35), dtype="float32"):
    return odl.uniform_discr([-48, -44, -36], [50, 46, 40], shape, dtype=dtype)


def exact(body, geometry, count=3):
    """Return the cells' mean integrals, along the rays that ODL itself describes."""
    partition, total = geometry.det_partition, 0
    for shares in np.ndindex(count, count):
        shifts = ((np.array(shares) + 0.5) / count - 0.5) * partition.cell_sides
        u, v = (one + shift for one, shift in zip(partition.meshgrid, shifts, strict=True))
        places = [one.ravel() for one in np.broadcast_arrays(u, v)]
        rays = [
            (geometry.det_point_position(a, places), geometry.det_to_src(a, places))
            for a in geometry.angles
        ]
        total += np.array([body.along(*ray) for ray in rays])
    return total.reshape(geometry.partition.shape) / count**2


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.sampled
def test_ellipsoids_give_their_exact_integrals(name):
    body, space = Ellipsoids.random(), space_of()
    volume = odl_caol.match_grid(body.at(*space_of((132, 120, 105)).meshgrid), space.shape)
    projected = odl_caol.ray_transform(space, GEOMETRIES[name], "native")(volume)
    assert relative(projected.data, exact(body, GEOMETRIES[name])) < 0.02


@pytest.mark.parametrize(("dtype", "limit"), [("float32", 2e-5), ("float64", 1e-12)])
@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.sampled
def test_the_adjoint_is_exact(name, dtype, limit, rng):
    operator = odl_caol.ray_transform(space_of(dtype=dtype), GEOMETRIES[name], "native")
    x, y = (
        one.element(rng.standard_normal(one.shape).astype(dtype))
        for one in (operator.domain, operator.range)
    )
    assert (
        abs(operator(x).inner(y) - x.inner(operator.adjoint(y)))
        < limit * operator(x).norm() * y.norm() / 30
    )


def test_no_entry_is_negative_so_the_diagonal_majorizer_holds():
    operator = odl_caol.ray_transform(space_of((4, 5, 6), "float64"), cone(4, 3).to_odl(), "native")
    matrix = dense(operator)
    assert matrix.min() > -1e-12
    assert np.allclose(
        dense(operator.adjoint),
        matrix.T * operator.range.weighting.const / operator.domain.cell_volume,
    )


def test_a_stack_equals_its_slices_and_the_operator_pickles(rng):
    space, geometry = space_of(), GEOMETRIES["stack"]
    volume = rng.random(space.shape, "f")
    plane = odl.uniform_discr(space.min_pt[:2], space.max_pt[:2], space.shape[:2], dtype="float32")
    flat = odl_caol.ray_transform(
        plane, tomo.Parallel2dGeometry(ANGLES, geometry.det_partition.byaxis[0]), "native"
    )
    expected = np.stack([flat(volume[..., k].copy()).data for k in range(35)], axis=-1)
    assert relative(odl_caol.ray_transform(space, geometry, "native")(volume).data, expected) < 1e-5
    operator = odl_caol.ray_transform(space, GEOMETRIES["helical"], "native")
    assert pickle.loads(pickle.dumps(operator))(volume) == operator(volume)


def test_odls_fbp_and_conjugate_gradients_take_it():
    space, body = (
        odl.uniform_discr([-50] * 3, [50] * 3, [32] * 3, dtype="float32"),
        Ellipsoids.random(),
    )
    truth = np.moveaxis(body.volume(space.shape, 100 / 32)[::-1, ::-1], (0, 1), (2, 1))
    geometry = tomo.cone_beam_geometry(space, 400, 400, num_angles=60, det_shape=(64, 64))
    operator, x = odl_caol.ray_transform(space, geometry, "native"), space.zero()
    data = operator.range.element(exact(body, geometry, 1).astype("f"))
    assert relative(tomo.fbp_op(operator)(data).data, truth) < 0.054
    odl.solvers.conjugate_gradient_normal(operator, x, data, niter=12)
    assert relative(x.data, truth) < 0.096


@pytest.mark.gpu
@pytest.mark.parametrize("name", GEOMETRIES)
def test_cuda_is_close_to_native(name, rng):
    space = space_of((22, 24, 20) if name != "stack" else (22, 24, 35))
    native, cuda = (
        odl_caol.ray_transform(space, GEOMETRIES[name], b) for b in ("native", "astra_cuda")
    )
    x, y, z = space.meshgrid
    blob = space.element(
        np.exp(-((x - 5) ** 2 + (y + 8) ** 2 + 2 * (z - 6) ** 2) / 500).astype("f")
    )
    noise = native.range.element(rng.standard_normal(native.range.shape, "f"))
    assert relative(cuda(blob).data, native(blob).data) < 0.03
    assert relative(cuda.adjoint(native(blob)).data, native.adjoint(native(blob)).data) < 0.04
    assert relative(cuda.adjoint(noise).data, native.adjoint(noise).data) < 0.6


@pytest.mark.gpu
@pytest.mark.parametrize("finer", [1, 2])
def test_a_cone_beam_on_cuda_ends_near_natives_error(finer):
    scan, truth = cone_scan(Ellipsoids.random(), cone(20 * finer, 16), size=20)
    native, cuda = (
        relative(odl_caol.reconstruct(scan, preset="fast", backend=name).image, truth)
        for name in ("native", "astra_cuda")
    )
    assert cuda < 1.03 * native


def test_a_failed_gpu_call_and_a_wrong_geometry_are_named(stand_in_gpu, monkeypatch):
    operator = odl_caol.ray_transform(space_of(), GEOMETRIES["circular"], "astra_cuda")
    monkeypatch.setattr(stand_in_gpu, "direct_FP3D", lambda *_: None)
    with pytest.raises(RuntimeError, match="left its output unwritten"):
        operator(operator.domain.one())
    with pytest.raises(ValueError, match="no 3-D projector"):
        odl_caol.ray_transform(space_of(), GEOMETRIES["circular"], "astra_cpu")
    with pytest.raises(ValueError, match="uniform 3-D"):
        odl_caol.ray_transform(odl_caol.image_space(8, 1.0), GEOMETRIES["circular"])
