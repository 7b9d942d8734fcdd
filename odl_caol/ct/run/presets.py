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
        Those with laws, for slices and for volumes. None stands for the plain model.
    plain_bank, penalty, refinement
        The model that ``gamma``, ``alpha`` or ``penalty`` refer to, with a single layer.
    volume_schedule
        For a 3-D bank with laws, whose steps are dearer.
    """

    banks: tuple[str | None, str | None]
    plain_bank: str
    penalty: str
    refinement: float
    schedules: Mapping[Family, Schedule]
    volume_schedule: Schedule


_PAPER = OrderedSubsets(48, 6)  # (P3) is best before it converges
_MEDIUM, _LONG = OrderedSubsets(90, 10), OrderedSubsets(240, 20)
_BALANCED = Preset(
    ("balanced", "volume"),
    "phantom",
    "l0",
    1.0,
    {"ep": _MEDIUM, "l0": _PAPER, "smooth": _MEDIUM, "adaptive": LongThenExact((36,) * 3, 6)},
    LongThenExact((20, 44, 44, 44), 0, 24, settled=7e-5, softness=0.2),
)
PRESETS = {
    "fast": Preset(
        (None, "volume"),  # in so few steps a slice gains more from (P3)
        "small",
        "l0",
        1.0,
        {
            "ep": LongSteps(12),
            "l0": LongSteps(6),
            "smooth": LongSteps(12),
            "adaptive": LongThenExact((12,), 0, 12),
        },
        LongThenExact((20,), 0, 16, softness=0.15),
    ),
    "balanced": _BALANCED,
    "best": Preset(
        ("best", "volume"),
        "task",
        "log",
        1.5,
        {"ep": _LONG, "l0": _PAPER, "smooth": _LONG, "adaptive": LongThenExact((40,) * 4, 10)},
        LongThenExact((40,) * 5, 10, softness=0.2),
    ),
    "paper": replace(_BALANCED, banks=(None, None)),
}
