"""The presets."""

from dataclasses import dataclass, replace

from odl_caol.ct.methods.method import SURVEY
from odl_caol.ct.methods.schedules import Schedule, Stage

# A step on a subset gains as much as one on all views, but momentum piles up the subsets' errors:
# the longer a run of plain steps and the lower the dose, the more views a subset needs.
START_VIEWS_PER_SUBSET, PLAIN_VIEWS_PER_SUBSET = 20, 30


@dataclass(frozen=True)
class Preset:
    """Shipped banks, and a schedule for each kind of prior.

    Attributes
    ----------
    banks
        Those with laws, for slices and for volumes. None stands for the plain model.
    plain_bank, penalty, refinement
        The model that ``gamma``, ``alpha`` or ``penalty`` refer to, with a single layer.
    schedule
        What minimises the cost.
    plain_steps
        In its place, the steps on subsets and then on all views for the paper's weighted least
        squares: under ``"paper"``, or once a weight is given. None keeps the schedule.
    filters_noise
        Whether the data term allows for noise that cells share, by default and but for (P3).
    joins_filters
        Whether 2-D filters without a second layer join its own bank. Else they are used alone.
    adapts
        Whether its own bank is first trained on views of the scan that are left out.
    """

    banks: tuple[str | None, str | None]
    plain_bank: str
    penalty: str
    refinement: float
    schedule: Schedule
    plain_steps: tuple[int, int] | None
    filters_noise: bool = True
    joins_filters: bool = True
    adapts: bool = False


def plain_schedule(on_subsets: int, on_all: int) -> Schedule:
    """Return the paper's steps, on ordered subsets and then on all views."""
    stages = (
        Stage(on_subsets, PLAIN_VIEWS_PER_SUBSET, is_plain=True),
        Stage(on_all, None, is_plain=True),
    )
    return Schedule(Stage(120, START_VIEWS_PER_SUBSET, is_plain=True), stages)


def _until(settled: float, most_steps: int) -> Schedule:
    return replace(SURVEY, stages=(Stage(most_steps, settled=settled),))


SPARSE_STEPS = (48, 6)  # (P3) is best before it converges
_BALANCED = Preset(
    ("balanced", "volume"),
    "phantom",
    "l0",
    1.0,
    _until(0.07, 1000),
    (90, 10),
)
PRESETS = {
    "fast": Preset(
        _BALANCED.banks,
        "small",
        "l0",
        1.0,
        replace(_until(12.0, 200), softness=0.2),
        None,
        filters_noise=False,
        joins_filters=False,
    ),
    "balanced": _BALANCED,
    "best": Preset(
        ("best", "volume"), "task", "log", 1.5, _until(0.035, 2000), (240, 20), adapts=True
    ),
    "paper": replace(_BALANCED, banks=(None, None), filters_noise=False),
}
