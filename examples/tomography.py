"""CT from 30 views, on ODL's own ray transform."""

import odl
from _common import report
from odl.applications import tomo

import odl_caol

space = odl.uniform_discr([-20, -20], [20, 20], (128, 128), dtype="float32")
rays = tomo.RayTransform(space, tomo.parallel_beam_geometry(space, 30))
truth = odl.phantom.shepp_logan(space, modified=True)
data = rays(truth) + 0.1 * odl.phantom.white_noise(rays.range, seed=0)
report(truth.data, tomo.fbp_op(rays)(data).data, odl_caol.recover(rays, data).image.data)
