"""Timing side by side: contenders take turns, so that all see the same machine."""

import argparse
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tables import end_table, log, note, row

import odl_caol


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_bytes() -> int:
    """Return this process's most memory so far. getrusage would begin at its parent's peak."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def take_turns(contenders: dict[str, Callable[[], Any]], rounds: int) -> dict[str, np.ndarray]:
    """Return each contender's times, after a warm-up."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, work in contenders.items():
            time.sleep(0.1)  # lets the last contender's idle threads stop spinning
            times[name].append(seconds(work))
    return {name: np.array(values[1:]) for name, values in times.items()}


def spread(values: np.ndarray, form: str = ".3g") -> str:
    """Return the median, with the lowest and highest value."""
    return f"{np.median(values):{form}} ({np.min(values):{form}} to {np.max(values):{form}})"


def report_ratios(
    times: dict[str, np.ndarray], job: str | None = None, errors: dict[str, str] | None = None
) -> None:
    """Print each contender's median time, and its times over the first contender's.

    Calls that name their ``job`` share one table. ``errors`` adds a column, by contender.
    """
    first = next(iter(times.values()))
    if not job:
        end_table()
    for name, own in times.items():
        cells = {"Job": job, "Method": name} if job else {"Method": name}
        if errors:
            cells["Error"] = errors.get(name, "")
        cells["Seconds"] = f"{np.median(own):.3g}"
        cells["Time ratio"] = "1" if own is first else spread(own / first)
        row(cells)


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all. Several each get a caption."""
    known = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=", ".join(known))
    names = parser.parse_args().parts or known
    log(f"{odl_caol.thread_count()} threads; a spread is the median (lowest to highest)")
    for name in names:
        caption = (known[name].__doc__ or name).splitlines()[0]
        (note if len(names) > 1 else log)(caption)
        known[name]()
