"""The order of a set of files, and what their names say of them."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.findings import listed

_ROLE_WORDS = {
    "dark": r"dark|(?<![a-z])(di|dc|df)(?![a-z])",
    "flat": (
        r"flat|white|bright|back|open|blank|gain|"
        r"(?<![a-z])(ref|refhst|bg|ob|ff|io|i0|air)(?![a-z])"
    ),
}
_ALIGNMENT_WORDS = r"deg|align|return|check|drift|(?<![a-z])(post|pre|arc|extra)(?![a-z])"
MOST_ALIGNMENT_FRAMES = 0.15  # of the views
FULLNESS = 0.8  # the least share of its range that a counter fills


def natural_order(path: Path) -> list[int | str]:
    """Return a sort key that puts view2 before view10."""
    return [
        int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path).lower())
    ]


def role_by_name(name: str) -> str | None:
    """Return ``"flat"`` or ``"dark"`` if a name is one that such fields go by."""
    return next(
        (role for role, words in _ROLE_WORDS.items() if re.search(words, name.lower())), None
    )


def _tokens(stems: list[str]) -> list[list[str]]:
    """Cut names into text and numbers, with signs and fractions where the set shows them to be."""

    def cut(number: str) -> tuple[list[list[str]], int]:
        parts = [re.split(f"({number})", stem) for stem in stems]
        return parts, len({tuple(one[::2]) for one in parts})

    # A hyphen or a dot that every name has is a separator, unless it follows another one.
    sign = (
        "[+-]?"
        if cut(r"[+-]?\d+(?:\.\d+)?")[1] < cut(r"\d+(?:\.\d+)?")[1]
        else r"(?:(?<![a-z\d])-)?"
    )
    (wholes, kinds), (fractions, fewer) = cut(sign + r"\d+"), cut(sign + r"\d+(?:\.\d+)?")
    before_dots = {tuple(re.findall(r"(\d+)\.\d", stem)) for stem in stems}
    distinct = len({tuple(map(float, one[1::2])) for one in fractions}) == len(stems)
    return fractions if fewer < kinds or (len(before_dots) > 1 and distinct) else wholes


def gaps_in(counter: NDArray | None) -> str | None:
    """Return the numbers that are missing from an otherwise even ``counter``."""
    if counter is None or len(counter) < 4 or (steps := np.diff(counter)).min() <= 0:
        return None
    ratios = steps / np.median(steps)
    even = np.abs(ratios - ratios.round()) < 0.15
    if not even.all() or ratios.min() < 0.5 or (ratios > 1.5).mean() > 0.4:
        return None
    places = np.flatnonzero(ratios > 1.5)
    return listed((f"from {counter[i]:g} to {counter[i + 1]:g}" for i in places), 4) or None


def _counter_column(numbers: NDArray, digits: NDArray) -> int | None:
    """Return the column of ``numbers`` that counts the files, if one does.

    Of two that might, it is the one with fewer gaps, then one whose ``digits`` are padded to the
    same length, then the last.
    """
    spans = np.ptp(numbers, axis=0)
    counters = [
        index
        for index, column in enumerate(numbers.T)
        if column.min() >= 0
        and not (column % 1).any()
        and len(set(column)) == len(column) > FULLNESS * spans[index]
    ]
    return min(
        counters, key=lambda index: (spans[index], np.ptp(digits[:, index]), -index), default=None
    )


def _alignment_frames(groups: list[list[Path]]) -> tuple[Path, ...]:
    """Return the few files beside the largest of the ``groups`` whose names mark them as checks."""
    views = max(groups, key=len)
    shared = set(re.findall("[a-z]+", views[0].stem.lower()))
    found = [
        path
        for group in groups
        for path in group
        if any(
            re.search(_ALIGNMENT_WORDS, word)
            for word in set(re.findall("[a-z]+", path.stem.lower())) - shared
        )
    ]
    return tuple(found) if len(found) <= MOST_ALIGNMENT_FRAMES * len(views) else ()


@dataclass(frozen=True, eq=False)
class Numbering:
    """Files in their order, and what speaks against their being one whole set.

    Attributes
    ----------
    numbers
        Those in each file's name, ``(files, columns)``, if all the names have one form.
    counter
        The number that gives each file its place.
    beside
        A number that changes beside the counter and comes first in the names, as an angle may.
    mixture
        The forms of the names, if there are several.
    has_calibration
        Whether flat or dark fields seem to be among other files.
    alignment
        The files that seem to have been taken to check the alignment.
    """

    files: list[Path]
    numbers: NDArray | None = None
    counter: NDArray | None = None
    beside: NDArray | None = None
    mixture: str | None = None
    has_calibration: bool = False
    alignment: tuple[Path, ...] = ()

    @property
    def gaps(self) -> str | None:
        """Where the counter jumps."""
        return gaps_in(self.counter)

    @classmethod
    def stated(cls, files: list[Path], numbers: NDArray) -> "Numbering":
        """Sort ``files`` by the ``numbers`` that their headers give."""
        order = np.argsort(numbers)
        return cls([files[index] for index in order], counter=numbers[order])

    @classmethod
    def of(cls, files: list[Path]) -> "Numbering":
        """Sort ``files`` by the counter in their names, or else by all numbers from the left."""
        tokens = dict(zip(files, _tokens([one.stem.lower() for one in files]), strict=True))
        keys = {
            one: [float(t) if i % 2 else t for i, t in enumerate(parts)]
            for one, parts in tokens.items()
        }
        files = sorted(files, key=lambda one: (keys[one], natural_order(one)))
        groups: dict[tuple[str, ...], list[Path]] = {}
        for one in files:
            groups.setdefault(tuple(tokens[one][::2]), []).append(one)
        if len(groups) == 1:
            numbers = np.array([keys[one][1::2] for one in files], float)
            digits = np.array([list(map(len, tokens[one][1::2])) for one in files])
            return cls(files, numbers)._by_counter(numbers, digits)
        words = {role_by_name(group[0].stem) for group in groups.values()}
        mixture = listed((f"{len(group)} like {group[0].name}" for group in groups.values()), 4)
        alignment = _alignment_frames(list(groups.values()))
        return cls(files, mixture=mixture, has_calibration=len(words) > 1, alignment=alignment)

    def _by_counter(self, numbers: NDArray, digits: NDArray) -> "Numbering":
        changing = np.flatnonzero(np.ptp(numbers, axis=0))
        if not len(changing):
            return self
        column = _counter_column(numbers, digits)
        # A number that seldom changes is a part or an hour, within which the counter starts anew.
        is_coarse = 4 * len(set(numbers[:, changing[0]])) < len(numbers)
        if column is None or column == changing[0] or is_coarse:
            return replace(self, counter=numbers[:, changing[0]])
        order = np.argsort(numbers[:, column])
        files = [self.files[index] for index in order]
        numbers = numbers[order]
        return Numbering(files, numbers, numbers[:, column], numbers[:, changing[0]])
