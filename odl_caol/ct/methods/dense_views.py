"""Steps for scans with about as many views as cells.

Their views overlap up to high frequencies, so the data term's curvature falls as one over the
frequency. Weighting the residual by FBP's ramp makes it level, and each step then gains as much
at all scales. The ramp ends at a wavelength of some pixels. Finer detail, where the prior and the
noise decide the image, keeps its statistical weight, and the rest the data can spare.
"""

from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.grids import Grid

FEWEST_VIEWS, VIEWS_PER_PIXEL = 300, 0.4  # of the image's width
RAMP_ENDS = (1 / 200, 1 / 4)  # cycles a pixel
FEWEST_IN_A_SUBSET = 48
LEAK_STEPS = 3


def is_dense(scan: Slab) -> bool:
    """Return whether a scan has that many views."""
    geometry = scan.geometry
    centred = geometry.cells * geometry.resolution  # a plan comes before the centre is found
    field = centred if geometry.centre_is_unknown else 2 * geometry.field_radius
    width = min(max(scan.image_shape), field / scan.pixel_size)
    return not geometry.is_free and geometry.views >= max(FEWEST_VIEWS, VIEWS_PER_PIXEL * width)


def ramp_end(balance: float, scan: Slab) -> float:
    """Return it in cycles a mm, given where the data's curvature equals the prior's bound."""
    lowest, highest = (one / scan.pixel_size for one in RAMP_ENDS)
    return min(max(balance, lowest), highest)


def subset_count(scan: Slab, grid: Grid, end: float, is_traced: bool) -> int:
    """Return how many subsets still overlap up to the ramp's end, if that saves any time."""
    enough = max(3 * max(grid.shape) * grid.pixel_size * end, FEWEST_IN_A_SUBSET)
    return max(1, int(scan.geometry.views / enough)) if is_traced else 1
