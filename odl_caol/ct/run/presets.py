"""The presets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from odl_caol.ct.methods.priors import Family
from odl_caol.ct.methods.schedules import LongSteps, LongThenExact, OrderedSubsets, Schedule


@dataclass(frozen=True)
class Preset:
    """Shipped banks, and a schedule for each kind of prior.

    Attributes
    ----------
    banks
        Those with laws, for slices and for volumes.
    plain_bank, penalty, refinement
        The model that ``gamma``, ``alpha`` or ``penalty`` refer to, with a single layer.
    """

    banks: tuple[str, str] | None
    plain_bank: str
    penalty: str
    refinement: float
    schedules: Mapping[Family, Schedule]


_PAPER = OrderedSubsets(48, 6)  # (P3) is best before it converges
_MEDIUM, _LONG = OrderedSubsets(90, 10), OrderedSubsets(240, 20)
_BALANCED = Preset(
    ("balanced", "volume"),
    "phantom",
    "l0",
    1.0,
    {"ep": _MEDIUM, "l0": _PAPER, "smooth": _MEDIUM, "adaptive": LongThenExact(100, 6)},
)
PRESETS = {
    "fast": Preset(
        ("balanced", "volume"),
        "small",
        "l0",
        1.0,
        {
            "ep": LongSteps(12),
            "l0": LongSteps(6),
            "smooth": LongSteps(12),
            "adaptive": LongThenExact(8, 0),
        },
    ),
    "balanced": _BALANCED,
    "best": Preset(
        ("best", "volume"),
        "task",
        "log",
        1.5,
        {"ep": _LONG, "l0": _PAPER, "smooth": _LONG, "adaptive": LongThenExact(200, 40)},
    ),
    "paper": replace(_BALANCED, banks=None),
}
