"""Run benchmarks, keep what each prints as its record, and write the pages that show them.

A benchmark whose record was made by the package and the script as they are now is skipped, so
repeat the command to resume. One that fails keeps its old record, and does not stop the others.
"""

import argparse
import datetime
import hashlib
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import pages
import tomli_w
from cases import code_digest
from pages import Record
from tables import log

import odl_caol

# Each name's script and arguments, with the most important first. `make bench` runs them in this
# order. Each has its place in results.template.md.
BENCHMARKS = {
    "projector": "speed.py projector",
    "cone_pair": "volumes.py cone_pair",
    "fbp": "full_size.py fbp",
    "svmbir_slice": "speed.py fast_preset",
    "svmbir_stack": "volumes.py stack",
    "rings": "rings.py simulated",
    "cone": "volumes.py cone",
    "fdk": "full_size.py fdk",
    "learning": "speed.py learning",
    "faults": "faults.py 12 --faults 130",
    "calibration": "calibration.py slices volumes disc",
    "calibration_cost": "calibration.py cost",
    "population": "population.py 3",
    "starved": "population.py 3 --count 66 --mode starved",
    "lesions": "quality.py lesions",
    "preset_times": "quality.py seconds",
    "last_release": "last_release.py",
    "paths": "free_paths.py errors",
    "doses": "quality.py doses",
    "directions": "quality.py directions",
    "dense": "full_size.py default",
    "dense_stack": "full_size.py stack",
    "slabs": "full_size.py slabs",
    "streaming": "streaming.py",
    "first_run": "first_run.py",
    "host_share": "host_share.py",
    "wedges": "free_paths.py wedges",
    "path_pairs": "free_paths.py pairs",
    "lanes": "volumes.py lanes",
    "flop_rate": "speed.py flop_rate",
    "scaling": "speed.py scaling",
    "dask": "speed.py dask_overhead",
    "region": "region.py",
    "region_cone": "region.py --beam cone --size 400 --views 400",
    "together": "together.py simulated_energies foam little_to_gain lone_feature",
    "together_cost": "together.py time memory",
    "recovery": "recovery.py 4",
    "good_scan": "good_scan.py simulated_wood simulated_fibres",
    "settling": "population.py 2 --count 96 --mode steps",
    "one_view_more": "population.py 3 --count 72 --mode views",
    "acceleration": "acceleration.py",
    "growth": "volumes.py growth",
    "large": "full_size.py large_fdk large_default",
}


def hardware() -> str:
    """Return the processor, its widest vectors, and the threads that the kernels take."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    models = re.findall(r"model name\s*: (.*)", text)
    name = models[0] if models else platform.processor() or platform.machine()
    vectors = " with AVX-512" if "avx512f" in text else " with AVX2" if "avx2" in text else ""
    threads = odl_caol.thread_count()
    return f"{name}{vectors}, {threads} thread{'s' if threads > 1 else ''}"


def commit(root: Path) -> str:
    """Return the checkout's commit, and say so if the code differs from it."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=root, text=True).strip()

    changed = git("status", "--porcelain", "--", "odl_caol", "benchmarks/*.py")
    return git("rev-parse", "--short", "HEAD") + (" with uncommitted changes" if changed else "")


def digest(root: Path, command: str) -> str:
    """Return a digest of the package, and of a benchmark's script and arguments."""
    script = (root / "benchmarks" / command.split()[0]).read_text(encoding="utf-8")
    return hashlib.sha256((code_digest() + command + script).encode()).hexdigest()[:12]


def measured(root: Path, command: str) -> Record | None:
    """Return the record of a run, or None if it failed or printed no table."""
    facts = {"commit": commit(root), "digest": digest(root, command)}
    start = time.perf_counter()
    arguments = f"benchmarks/{command}".split()
    lines = []
    with subprocess.Popen(
        [sys.executable, "-u", *arguments], cwd=root, stdout=subprocess.PIPE, text=True
    ) as process:
        for line in process.stdout:
            log(line.rstrip())
            lines.append(line.rstrip())
    if process.returncode or not any(line.startswith("|") for line in lines):
        return None
    return Record(
        command=f"python benchmarks/{command}",
        hardware=hardware(),
        date=datetime.datetime.now(datetime.UTC).date().isoformat(),
        seconds=round(time.perf_counter() - start),
        output="\n".join(lines).strip() + "\n",
        **facts,
    )


def record_all(root: Path, benchmarks: dict[str, str], again: bool = False) -> list[str]:
    """Run the ``benchmarks`` that are due, write their records, and return those that failed."""
    failed = []
    for name, command in benchmarks.items():
        path = pages.record_path(root, name)
        if not again and path.exists() and Record.read(path).digest == digest(root, command):
            log(f"== {name} is up to date")
            continue
        log(f"== {name}: {command}")
        if record := measured(root, command):
            draft = path.with_suffix(".part")
            draft.write_text(tomli_w.dumps(vars(record), multiline_strings=True), encoding="utf-8")
            draft.replace(path)
        else:
            log(f"== {name} failed, and keeps its record")
            failed.append(name)
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(BENCHMARKS)}")
    parser.add_argument("--again", action="store_true", help="also run those that are up to date")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {', '.join(unknown)}; --help lists them")
    chosen = {name: BENCHMARKS[name] for name in given.names or BENCHMARKS}
    try:
        failed = record_all(pages.ROOT, chosen, given.again)
    finally:
        pages.write(pages.ROOT)
    if failed:
        raise SystemExit(f"these failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
