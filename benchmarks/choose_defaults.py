"""Fit the power laws of ``odl_caol/ct/methods/parameters.py`` on validation scans, and print them.

Each scan is reconstructed on a 3 x 3 grid of weights and thresholds around the present rule. A
quadratic through the log errors models each scan, and the laws minimise the models' sum. EP keeps
the paper's delta, 1% of the object's attenuation, since only its product with beta matters much.
The laws of the banks with a second layer are trained with them, by ``scripts/build_banks.py``.
"""

import argparse
import itertools
import math
from functools import cache, partial

import numpy as np
import scipy.optimize
from cases import error_of, load_case, remembered

import odl_caol
from odl_caol.ct.compat.fields import rays_of
from odl_caol.ct.methods import parameters
from odl_caol.ct.methods.parameters import DataScales
from odl_caol.ct.run.settings import iterative_method

CASES = (
    "xcist/123/1e5",
    "xcist/60/1e4",
    "xcist/492/1e4",
    "abdomen-5/123/1e5",
    "abdomen-11/60/1e5",
    "abdomen-17/246/1e4",
    "xcist/123/2e3",
    "abdomen-5/123/5e3",
    "ta",
)
# Each rule, the settings that use it, and whether it bends at a low dose.
RULES = {
    "ep": (parameters.EDGE_RULE, {"method": "ep"}, False),
    "paper": (parameters.L0_RULE, {"preset": "paper"}, False),
    "task": (parameters.SMOOTH_RULE, {"preset": "best", "filters": "task"}, True),
}
STEPS = np.log([2.5, 2.0])
GRID = np.array(list(itertools.product((-1, 0, 1), repeat=2)))
# Keeps the laws near the grids, where the quadratics hold.
TRUST = 0.002
# So few scans cannot pin down all exponents.
RIDGE = 0.05
# Errors within this share of a scan's least count alike in its quadratic.
FLOOR = 0.05


@cache
def defaults_of(case: str, name: str) -> tuple[DataScales, dict]:
    method = iterative_method(odl_caol.Settings(**RULES[name][1]).with_preset())
    scales = method.model(rays_of(load_case(case)[0]).in_order()).scales
    return scales, method.prior.parameters(scales)


@cache
def start_of(case: str) -> np.ndarray:
    return odl_caol.reconstruct(load_case(case)[0], "ep", iterations=0, corrections=False).image


def error_at(case: str, method: str, weight: float, threshold: float) -> float:
    given = defaults_of(case, method)[1]
    if method == "ep":
        settings = {"beta": given["beta"] * weight, "delta": given["delta"] * threshold}
    else:
        settings = {"gamma": given["gamma"] * weight, "alpha": given["alpha"] * threshold**2}
        settings["initial"] = start_of(case)
    return error_of(case, model_error=parameters.MODEL_ERROR, **RULES[method][1], **settings)


def monomials(points: np.ndarray) -> np.ndarray:
    u, v = points.T
    return np.stack([np.ones_like(u), u, v, u * u, u * v, v * v], axis=-1)


def main(method: str, cases: list[str]) -> None:
    rule, _, bends = RULES[method]
    grid = GRID[GRID[:, 1] == 0] if method == "ep" else GRID
    free = np.array([1, method != "ep"])
    models, features = [], []
    for case in cases if bends else [one for one in cases if not one.endswith("e3")]:
        errors = [
            remembered(
                "defaults",
                f"{rule} {case} {point}",
                partial(error_at, case, method, *np.exp(point * STEPS)),
            )
            for point in grid
        ]
        scales = defaults_of(case, method)[0]
        print(case, scales, np.round(errors, 4).reshape(3, -1), sep="\n", flush=True)
        # The valley's floor matters, and its steep sides are no parabola.
        shares = 1 / (FLOOR + np.log(errors / np.min(errors)))
        models.append(
            np.linalg.lstsq(shares[:, None] * monomials(grid), shares * np.log(errors))[0]
        )
        information = scales.information / parameters.REFERENCE_INFORMATION
        low_dose = np.clip(scales.information, *parameters.LOW_DOSE) / parameters.LOW_DOSE[1]
        sampling = scales.sampling / parameters.REFERENCE_SAMPLING
        features.append(np.log([math.e, information, sampling, low_dose if bends else 1]))

    def modelled(changes: np.ndarray) -> float:
        points = np.array(features) @ (free * changes.reshape(4, 2)) / STEPS
        return float(
            (monomials(points) * models).sum()
            + TRUST * (points**4).sum()
            + RIDGE * changes[2:] @ changes[2:]
        )

    changes = scipy.optimize.minimize(modelled, np.zeros(8)).x.reshape(4, 2).T
    for law, (factor, *steps) in zip((rule.weight_law, rule.threshold_law), changes, strict=True):
        exponents = ", ".join(f"{one:.2f}" for one in np.add([law.a, law.b, law.low_dose], steps))
        print(f"PowerLaw({law.factor * math.exp(factor):.3g}, {exponents})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rule", choices=RULES)
    parser.add_argument("cases", nargs="*", default=CASES)
    arguments = parser.parse_args()
    main(arguments.rule, arguments.cases)
