"""The presets."""

from collections.abc import Mapping
from dataclasses import dataclass

from odl_caol.ct.methods.priors import Family
from odl_caol.ct.methods.schedules import LongSteps, OrderedSubsets, Schedule


@dataclass(frozen=True)
class Preset:
    """A shipped bank, the penalty and grid for a bank that names none, and the schedules."""

    bank: str
    penalty: str
    refinement: float
    schedules: Mapping[Family, Schedule]


_PAPER = OrderedSubsets(48, 6)  # (P3) is best before it converges
_MEDIUM, _LONG = OrderedSubsets(90, 10), OrderedSubsets(240, 20)
PRESETS = {
    "fast": Preset(
        "small", "l0", 1.0, {"ep": LongSteps(12), "l0": LongSteps(6), "smooth": LongSteps(12)}
    ),
    "balanced": Preset("phantom", "l0", 1.0, {"ep": _MEDIUM, "l0": _PAPER, "smooth": _MEDIUM}),
    "best": Preset("task", "log", 1.5, {"ep": _LONG, "l0": _PAPER, "smooth": _LONG}),
}
