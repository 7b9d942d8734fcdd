"""The default beside that of the last release, in turns, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

from cases import dense_slice, load_case
from released import unpacked
from tables import row
from timing import peak_bytes, seconds
from volumes import cone_scan, xcat_stack

import odl_caol

COMMIT, ROUNDS = "e11f896", 2
CASES = {
    "the paper's slice": partial(load_case, "xcat/123/1e5"),
    "the dense slice": partial(dense_slice, 1024),
    "the cone": partial(cone_scan, 128),
    "the stack": xcat_stack,
}


def figures(name: str) -> list[float]:
    """Return the seconds once the kernels are loaded, the process's peak GB, and the error in %."""
    (scan, truth), results = CASES[name](), []
    odl_caol.reconstruct(scan, view_step=scan.geometry.views // 30, iterations=1)
    time = seconds(lambda: results.append(odl_caol.reconstruct(scan)))
    peak = peak_bytes() / 1e9
    return [time, peak, 100 * odl_caol.compare(results[0], truth).relative_error]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        trees = {"release 0.2": unpacked(folder, COMMIT), "this one": dict(os.environ)}
        for name, make in CASES.items():
            make()  # stores what is dear to simulate
            runs: dict[str, list] = {label: [] for label in trees}
            for label in [*trees] * ROUNDS:
                command = [sys.executable, __file__, name]
                runs[label].append(json.loads(subprocess.check_output(command, env=trees[label])))
            for label, found in runs.items():
                time, peak, error = map(min, zip(*found, strict=True))
                row(
                    {
                        "Scan": name,
                        "Code": label,
                        "Error": f"{error:.2f}%",
                        "Seconds": f"{time:.1f}",
                        "Peak (GB)": f"{peak:.2f}",
                    }
                )


if __name__ == "__main__":
    warnings.simplefilter("ignore", odl_caol.ScanWarning)
    if sys.argv[1:]:
        print(json.dumps(figures(sys.argv[1])))
    else:
        main()
