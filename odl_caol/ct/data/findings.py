"""What was found wrong with a scan, and what was done about it."""

import inspect
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace


class ScanWarning(UserWarning):
    """The scan has a defect. The message says whether it was corrected."""


@dataclass(frozen=True)
class Finding:
    """One line about one kind of defect."""

    kind: str
    message: str


def warn_of(findings: Iterable[Finding]) -> None:
    """Issue a `ScanWarning` for each finding, at the caller's line outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("odl_caol."):
        level, frame = level + 1, frame.f_back
    for finding in findings:
        warnings.warn(finding.message, ScanWarning, stacklevel=level)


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
