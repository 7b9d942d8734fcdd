"""A head start for ray transforms, from the solver of `reconstruct`."""

import warnings

from odl.applications import tomo

from odl_caol._spaces import Element
from odl_caol.ct.data.findings import ScanWarning
from odl_caol.ct.loading.scan import Scan
from odl_caol.inverse.problem import LinearProblem
from odl_caol.reconstruction import reconstruct


def tomographic_start(problem: LinearProblem) -> Element | None:
    """Return the reconstruction of a problem that is a scan, and else None.

    Its preconditioned subsets gain in a few steps what plain ones need hundreds for.
    """
    operator = problem.operator
    if not isinstance(operator, tomo.RayTransform):
        return None
    with warnings.catch_warnings(action="ignore", category=ScanWarning):
        try:
            scan = Scan.from_odl(
                operator,
                problem.fit.data,
                problem.weights.reshape(operator.range.shape),
                relative_weights=True,
                nonnegative=False,
            )
        except ValueError:  # its rays or its data are no scan's, which the plain steps do not mind
            return None
        return reconstruct(scan, preset="fast", corrections=False).element
