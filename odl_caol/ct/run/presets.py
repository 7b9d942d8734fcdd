"""The presets."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from odl_caol.ct.methods.priors import Family
from odl_caol.ct.methods.schedules import (
    LONGEST_RUN,
    START_VIEWS_PER_SUBSET,
    VIEWS_PER_SUBSET,
    Schedule,
    Stage,
    long_stage,
    ramped_schedule,
)


@dataclass(frozen=True)
class Preset:
    """Shipped banks, and a schedule for each kind of prior.

    Attributes
    ----------
    banks
        Those with laws, for slices and for volumes. None stands for the plain model.
    plain_bank, penalty, refinement
        The model that ``gamma``, ``alpha`` or ``penalty`` refer to, with a single layer.
    volume_schedule
        For a 3-D bank with laws, whose steps are dearer.
    for_many_views
        For any prior, unless its weight or its steps are given, or it is (P3) as in the paper.
    filters_noise
        Whether the data term allows for noise that cells share, by default and but for (P3).
    adapts
        Whether its own bank is first trained on views of the scan that are left out.
    """

    banks: tuple[str | None, str | None]
    plain_bank: str
    penalty: str
    refinement: float
    schedules: Mapping[Family, Schedule]
    volume_schedule: Schedule
    for_many_views: Schedule | None
    filters_noise: bool = True
    adapts: bool = False


def _ordered_subsets(on_subsets: int, on_all: int) -> Schedule:
    stages = Stage(on_subsets, VIEWS_PER_SUBSET), Stage(on_all)
    return Schedule(Stage(120, START_VIEWS_PER_SUBSET), stages)


def _one_run(steps: int) -> Schedule:
    stage = long_stage(steps, momentum_steps=math.inf)
    return Schedule(long_stage(18), (stage,), starts_coarse=False)


def _runs(start: int, runs: tuple[int, ...], on_all: int = 0, **fields: Any) -> Schedule:
    """Momentum piles up the subsets' errors, so it begins anew with all but a short first run."""
    first = long_stage(runs[0], most_steps=LONGEST_RUN, momentum_steps=LONGEST_RUN)
    later = [long_stage(steps, most_steps=LONGEST_RUN, is_optional=True) for steps in runs[1:]]
    return Schedule(long_stage(start), (first, *later, *[Stage(on_all)] * bool(on_all)), **fields)


_PAPER = _ordered_subsets(48, 6)  # (P3) is best before it converges
_MEDIUM, _LONG = _ordered_subsets(90, 10), _ordered_subsets(240, 20)
_BALANCED = Preset(
    ("balanced", "volume"),
    "phantom",
    "l0",
    1.0,
    {"ep": _MEDIUM, "l0": _PAPER, "smooth": _MEDIUM, "adaptive": _runs(24, (36,) * 3, 6)},
    _runs(24, (20, 44, 44, 44), settled=7e-5, softness=0.2),
    ramped_schedule(12, 12, 80, 1e-3),
)
PRESETS = {
    "fast": Preset(
        (None, "volume"),  # in so few steps a slice gains more from (P3)
        "small",
        "l0",
        1.0,
        {
            "ep": _one_run(12),
            "l0": _one_run(6),
            "smooth": _one_run(12),
            "adaptive": _runs(12, (12,)),
        },
        _runs(16, (20,), softness=0.15),
        ramped_schedule(12, 8, 8, 0.0),
        filters_noise=False,
    ),
    "balanced": _BALANCED,
    "best": Preset(
        ("best", "volume"),
        "task",
        "log",
        1.5,
        {"ep": _LONG, "l0": _PAPER, "smooth": _LONG, "adaptive": _runs(24, (40,) * 4, 10)},
        _runs(24, (40,) * 5, 10, softness=0.2),
        ramped_schedule(12, 24, 160, 2e-4),
        adapts=True,
    ),
    "paper": replace(_BALANCED, banks=(None, None), for_many_views=None, filters_noise=False),
}
