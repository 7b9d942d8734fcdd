"""What was found wrong with a scan, and what was done about it."""

import inspect
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

# The kinds that put the scan's description in doubt, and those that are corrected as a routine.
_OF_GEOMETRY = {"misfit", "centre"}
_ROUTINE = {"rings", "columns", "spots", "stray cells", "outliers", "lost rays", "weights", "air"}
_ROUTINE |= {"flat", "motion", "tilt", "hardening", "lag", "levels", "calibration"}
_ROUTINE_LOSS = 0.05  # of the rays


@dataclass(frozen=True)
class Finding:
    """One defect of a scan.

    Attributes
    ----------
    kind
        A word or two, such as ``"rings"``.
    message
        One line, which says whether it was corrected.
    values
        What was measured, by name. Offsets and angles are in the scan file's units.
    """

    kind: str
    message: str
    values: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @property
    def severity(self) -> Literal["routine", "warning", "geometry"]:
        """Whether it was corrected as a routine, limits the image, or doubts the geometry."""
        if self.kind in _OF_GEOMETRY:
            return "geometry"
        is_slight = self.values.get("lost_share", 0) <= _ROUTINE_LOSS
        return "routine" if self.kind in _ROUTINE and is_slight else "warning"


class ScanWarning(UserWarning):
    """The scan has a defect. The message says whether it was corrected."""

    finding: Finding | None = None


def warn_of(findings: Iterable[Finding]) -> None:
    """Issue a `ScanWarning` for each finding, at the caller's line outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("odl_caol."):
        level, frame = level + 1, frame.f_back
    for finding in findings:
        warning = ScanWarning(finding.message)
        warning.finding = finding
        warnings.warn(warning, stacklevel=level)


def summary(by_slice: Mapping[int, Iterable[Finding]], name: str = "slice") -> tuple[Finding, ...]:
    """Return one finding of each kind: that of the first slice to have it."""
    cases: dict[str, list[tuple[int, Finding]]] = {}
    for index, findings in by_slice.items():
        for finding in findings:
            cases.setdefault(finding.kind, []).append((index, finding))
    merged = []
    for (index, finding), *others in cases.values():
        likewise = f" (likewise {len(others)} more)" if others else ""
        merged.append(replace(finding, message=f"{name} {index}{likewise}: {finding.message}"))
    return tuple(merged)


def listed(values: Iterable[object], most: int = 8) -> str:
    """Return the first few values, for a message."""
    words = [str(value) for value in values]
    return ", ".join(words[:most] + ["..."] * (len(words) > most))
