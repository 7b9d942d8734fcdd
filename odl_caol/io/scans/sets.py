"""Sets of files in a scan: which are views, in which order, and when the flat fields were taken."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.findings import ScanWarning, listed
from odl_caol.io.readers.numbering import Numbering, gaps_in
from odl_caol.io.readers.series import FileSeries
from odl_caol.storage.arrays import StoredArray

AGREEMENT = 0.95  # of two lists of angles; they then differ by 9 degrees or so
FEWEST_VIEWS_BETWEEN_FLATS = 3
_LATE_WORDS = r"(?<![a-z])(after|post|end|final)|(after|post|end|final)(?![a-z])"


def _warn(message: str) -> None:
    warnings.warn(f"data.file: {message}", ScanWarning, stacklevel=2)


def as_one_stack(array: StoredArray) -> StoredArray:
    """Return a set of files that each hold several grey pictures as one stack of those."""
    if not isinstance(array, FileSeries) or not array.has_stacks:
        return array
    return array.joined() if array.is_ragged or array.squeezed().ndim == 4 else array


def without_alignment(series: FileSeries, listed_views: int | None) -> FileSeries:
    """Leave out the frames that check the alignment, unless ``listed_views`` counts them in."""
    extras = series.numbering.alignment
    if not extras or listed_views == len(series):
        return series
    _warn(f"left out {len(extras)} alignment frame(s): {listed(one.name for one in extras)}")
    return series.only([one for one in series.numbering.files if one not in extras])


def _shared_counter(views: Numbering, fields: Iterable[Numbering]) -> NDArray | None:
    """Return the counter of the ``views``, with the numbers that ``fields`` have taken from it."""
    counter = views.counter
    for field in fields:
        if counter is not None and field.numbers is not None and field.numbers.shape[1]:
            own = field.numbers[:, -1] if field.counter is None else field.counter
            between = own[(own > counter[0]) & (own < counter[-1])]
            if not np.isin(own, counter).any():
                counter = np.union1d(counter, between)
    return counter


def check_numbering(
    numbering: Numbering, fields: Iterable[Numbering], along: str, has_own_angles: bool
) -> None:
    """Refuse a set of files that would put views at wrong angles, and warn of a doubtful one.

    The files follow each other ``along`` an axis. Flat and dark ``fields`` may fill their gaps.
    """
    if numbering.has_calibration:
        raise ValueError(
            f"data.file: flat or dark fields seem to be among the files ({numbering.mixture}). "
            "Name them in data.flat and data.dark, or pick the projections with a * in data.file."
        )
    gaps = numbering.gaps and gaps_in(_shared_counter(numbering, fields))
    if gaps and along == "view" and not has_own_angles:
        raise ValueError(
            f"data.file: files are missing, since their numbers jump {gaps}. Even steps "
            "would give the later views wrong angles: give a list or a file of each view's angle."
        )
    if numbering.mixture:
        _warn(f"files of several names are taken in turn ({numbering.mixture})")
    if gaps and along != "view":
        _warn(f"files are missing, since their numbers jump {gaps}")


def _agreement(degrees: NDArray, angles: NDArray) -> float:
    """Return 1 if ``degrees`` are the ``angles``, but for their sense, start and half turns."""
    return max(abs(np.exp(2j * (np.radians(degrees) + way * angles)).mean()) for way in (1, -1))


def order_for(numbering: Numbering, angles: NDArray) -> NDArray | None:
    """Return the order of files that fits the ``angles``, or None if it is that of their counter.

    Names with an angle beside a counter have two orders, and a scan file may list either.
    """
    if numbering.beside is None or len(numbering.beside) != len(angles):
        return None
    by_name = np.argsort(numbering.beside, kind="stable")
    if (np.diff(by_name) == 1).all():
        return None
    as_counted = _agreement(numbering.beside, angles)
    as_named = _agreement(numbering.beside[by_name], angles)
    if max(as_counted, as_named) < AGREEMENT:
        names = listed((one.name for one in numbering.files), 3)
        _warn(f"the files are taken in the order of the counter in their names: {names}")
        return None
    return by_name if as_named > as_counted else None


def _view_numbers(flats: Numbering, counter: NDArray) -> NDArray | None:
    """Return the number in each name of the ``flats`` that places it in the views' ``counter``."""
    for column in [] if flats.numbers is None else flats.numbers.T[::-1]:
        marks = np.unique(column)
        if len(marks) < 2:
            continue
        together = np.union1d(marks, counter)
        is_one_count = len(together) == len(marks) + len(counter) > 0.9 * np.ptp(together)
        # As in ref0003_0500, the fourth frame before the view 500.
        spans_the_views = marks[0] <= counter[0] + 1 and (
            np.median(counter) <= marks[-1] <= counter[-1] + 2
        )
        if is_one_count or (spans_the_views and np.diff(marks).min() >= FEWEST_VIEWS_BETWEEN_FLATS):
            return column
    return None


def is_late(name: str) -> bool:
    """Return whether a field's ``name`` says that it was taken after the scan."""
    return re.search(_LATE_WORDS, name.lower()) is not None


def flat_times(flats: Numbering, views: Numbering | None, count: int) -> NDArray | None:
    """Return when each of the ``flats`` was taken, counted in views, if their names say so.

    There are ``count`` views, and ``views`` is their numbering if each has a file.
    """
    if views is not None and views.counter is not None:
        if (numbers := _view_numbers(flats, views.counter)) is not None:
            return views.counter.searchsorted(numbers) - 0.5
    late = np.array([is_late(one.stem) for one in flats.files])
    return late * count - 0.5 if late.any() and not late.all() else None
