"""Timing side by side: contenders take turns, so that all see the same machine."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import odl_caol


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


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


def report_ratios(times: dict[str, np.ndarray]) -> None:
    """Print the first contender's time, and how many times longer each other one takes."""
    (name, ours), *peers = times.items()
    print(f"  {name}: {spread(ours)} s")
    for name, theirs in peers:
        print(f"  {name}: {np.median(theirs):.3g} s, ratio {spread(theirs / ours)}", flush=True)


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all, each under its docstring."""
    known = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=", ".join(known))
    names = parser.parse_args().parts or known
    print(f"{odl_caol.thread_count()} threads; a spread is the median (lowest to highest)")
    for name in names:
        print(known[name].__doc__, flush=True)
        known[name]()
