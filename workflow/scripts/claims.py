"""Each number and claim of the paper beside ours, with a verdict that could have gone otherwise."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

REPRODUCED, IN_OUR_FAVOUR, NOT_REPRODUCED = (
    "reproduced",
    "differs, in our favour",
    "**not reproduced**",
)
NOT_SEEN = "**not seen**"
PAPER_RMSE = {"fbp": 82.8, "ep": 40.8, "caol5": 35.2, "caol7": 34.7, "transform": 35.1}
RMSE_TOLERANCE, FACTOR = 0.03, 2.0  # as a share; for what has an order of magnitude only
VISIBLE = 0.02  # the share by which a measure of edges or filters must differ
NATURAL = ("fruit", "city")
Runs = dict[str, dict]


class Claim(NamedTuple):
    what: str
    paper: str
    ours: str
    verdict: str


def within(value: float, low: float, high: float, better: str | None = None) -> str:
    """Judge a number. ``better`` names the side, "lower" or "higher", that is in our favour."""
    if low <= value <= high:
        return REPRODUCED
    return IN_OUR_FAVOUR if better == ("lower" if value < low else "higher") else NOT_REPRODUCED


def holds(statement: bool, otherwise: str = NOT_REPRODUCED) -> str:
    return REPRODUCED if statement else otherwise


def rising(what: str, values: list[float], form: str = ".1f") -> Claim:
    ours = ", ".join(format(value, form) for value in values)
    return Claim(what, "rising", ours, holds(all(a < b for a, b in itertools.pairwise(values))))


def ct_claims(errors: pd.DataFrame, long_runs: Runs) -> list[Claim]:
    rmse, steepness, claims = errors["RMSE (HU)"], errors["Edge steepness"], []
    for key, paper in (PAPER_RMSE | {"printed": PAPER_RMSE["caol7"]}).items():
        limits = paper * (1 - RMSE_TOLERANCE), paper * (1 + RMSE_TOLERANCE)
        claims.append(
            Claim(
                f"RMSE of {errors.Method[key]} (HU)",
                str(paper),
                f"{rmse[key]:.1f}",
                within(rmse[key], *limits, "lower"),
            )
        )
    for key in ("caol5", "caol7"):
        gain, paper = rmse["ep"] - rmse[key], PAPER_RMSE["ep"] - PAPER_RMSE[key]
        what = f"The gain of {errors.Method[key]} over EP, within 1 HU"
        claims.append(
            Claim(what, f"{paper:.1f}", f"{gain:.1f}", within(gain, paper - 1, paper + 1, "higher"))
        )
    start, *_, end = long_runs["momentum"]["rmse_hu"]
    gap, behind = rmse["caol5"] - rmse["caol7"], rmse["transform"] - rmse["caol7"]
    claims += [
        Claim(
            "(P3), stopped early, beats EP",
            "yes",
            f"by {rmse['ep'] - rmse['caol7']:.1f} HU",
            holds(rmse["caol7"] < rmse["ep"]),
        ),
        Claim(
            "(P3), run until its cost settles, beats EP at its best delta",
            "implied",
            f"{end:.1f} against {start:.1f} HU",
            holds(end < start),
        ),
        Claim(
            "The gain of 7 x 7 over 5 x 5, within a factor 2 (HU)",
            "0.5",
            f"{gap:.2f}",
            within(gap, 0.5 / FACTOR, 0.5 * FACTOR, "higher"),
        ),
        Claim(
            "The gain of 7 x 7 over the patch transform, within a factor 2 (HU)",
            "0.4",
            f"{behind:.2f}",
            within(behind, 0.4 / FACTOR, 0.4 * FACTOR, "higher"),
        ),
    ]
    for key in ("caol5", "transform"):
        what = f"Edges are steeper under 7 x 7 than under {errors.Method[key]}"
        is_seen = steepness["caol7"] > (1 + VISIBLE) * steepness[key]
        claims.append(
            Claim(
                what,
                "yes",
                f"{steepness['caol7']:.3f} against {steepness[key]:.3f}",
                holds(is_seen, NOT_SEEN),
            )
        )
    return claims


def length_of(kernels: list) -> float:
    """Return the filters' mean length: the spread of their energy along its longest direction."""
    energies = np.square(kernels).reshape(len(kernels), -1)
    places = np.indices(np.shape(kernels)[1:]).reshape(2, -1)
    spreads = [np.linalg.eigvalsh(np.cov(places, aweights=one, ddof=0))[-1] for one in energies]
    return float(np.sqrt(spreads).mean())


def filter_claims(runs: Runs) -> list[Claim]:
    claims = []
    for name, small, large in [
        ("Fig. 5, CT-(i)", "ct1_small_alpha", "ct1_large_alpha"),
        ("Fig. S.2, fruit", "fruit_small_alpha", "fruit_exact"),
        ("Fig. S.2, city", "city_small_alpha", "city_exact"),
        ("Fig. S.2, CT-(ii)", "ct2_5x5_small_alpha", "ct2_5x5"),
    ]:
        short, long = (length_of(runs[run]["kernels"]) for run in (small, large))
        ours = f"{short:.2f} to {long:.2f} pixels"
        claims.append(
            Claim(
                f"{name}: a larger alpha gives longer filters",
                "yes",
                ours,
                holds(long > (1 + VISIBLE) * short, NOT_SEEN),
            )
        )
    ours, theirs = (np.ravel(runs[f"fruit_{run}"]["kernels"]) for run in ("dct", "patches"))
    cosine = ours @ theirs / np.linalg.norm(ours) / np.linalg.norm(theirs)
    what = "Fig. S.1, fruit: from a fixed start, the filters are like the patch domain's"
    claims.append(
        Claim(what, "yes", f"their cosine is {cosine:.3f}", holds(cosine > 0.9, NOT_SEEN))
    )
    large, small = (runs[f"ct1_{size}_beta_settled"] for size in ("large", "small"))
    claims.append(
        rising("Fig. 5: g_div at beta = 5e6, and at 5e4", [large["g_div"], small["g_div"]], ".2e")
    )
    for beta, run, paper in [("5e6", large, 8.96e-6), ("5e4", small, 0.12)]:
        verdict = within(run["g_div"], paper / FACTOR, paper * FACTOR)
        claims.append(
            Claim(
                f"Fig. 5: g_div at beta = {beta}, within a factor 2",
                f"{paper:.2e}",
                f"{run['g_div']:.2e}",
                verdict,
            )
        )
    printed = (runs[f"ct1_{size}_beta"]["costs"] for size in ("large", "small"))
    rise = max(np.diff(costs).max() / costs[0] for costs in printed)
    return [
        *claims,
        Claim(
            "Fig. S.3: the cost of (P2) falls steadily",
            "yes",
            f"largest relative rise {max(rise, 0):.0e}",
            holds(rise < 1e-6),
        ),
    ]


def solver_claims(runs: Runs) -> list[Claim]:
    claims = []
    for name in NATURAL:
        exact, scaled, diagonal, bpg, one, two, stored_one, stored_two = (
            runs[f"{name}_{run}"]["costs"][-1]
            for run in (
                "exact",
                "scaled",
                "diagonal",
                "bpg",
                "lambda1",
                "lambda2",
                "stored1",
                "stored2",
            )
        )
        change = abs(one / stored_one - 1)
        claims += [
            rising(
                f"Fig. 3, {name}: last costs of exact Hessian, scaled identity, diagonal",
                [exact, scaled, diagonal],
            ),
            rising(f"Fig. 3, {name}: last costs of scaled identity, BPG", [scaled, bpg]),
            rising(f"Fig. 4, {name}: last costs at lambda_D = 1 + eps, at 2", [one, two], ".2f"),
            rising(
                f"Fig. 4, {name}: the same, and with lambda_Z = 2 too", [one, stored_two], ".2f"
            ),
            Claim(
                f"Fig. 4, {name}: exact codes against lambda_Z = 1 + eps",
                "no difference",
                f"{change:.0e} relative",
                holds(change < 1e-4),
            ),
        ]
    return claims


def memory_claims(memory: pd.DataFrame, majorizers: pd.DataFrame) -> list[Claim]:
    largest = memory[memory.Images == memory.Images.max()]
    caol, patches = (largest["Images (MB)"] + largest["Peak beyond the images (MB)"]) / 1e3
    diagonal, scaled, exact = majorizers["Time (s)"]
    images = f"{memory.Images.max()} large images"
    return [
        rising(
            "Table I: seconds for the slower of the other two, and for the exact Hessian",
            [max(diagonal, scaled), exact],
            ".2f",
        ),
        Claim(
            "Table II: memory of the patch domain over CAOL's, within a factor 2",
            "about 2",
            f"{patches / caol:.0f}",
            within(patches / caol, 2 / FACTOR, 2 * FACTOR, "higher"),
        ),
        Claim(f"CAOL's memory on {images}", "under 32 GB", f"{caol:.2f} GB", holds(caol < 32)),
        Claim(
            f"The patch domain's memory on {images}",
            "over 32 GB",
            f"{patches:.1f} GB",
            holds(patches > 32),
        ),
    ]
