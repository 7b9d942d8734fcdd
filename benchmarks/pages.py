"""Write docs/results.md from the benchmarks' records, and the README's table of results.

The README's figures come from those records and from the workflow's ``paper_figures/*.csv``.
Nothing is measured here.
"""

import csv
import itertools
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Self

ROOT = Path(__file__).parents[1]
BEGIN = "<!-- benchmarks/pages.py writes this table -->"
END = "<!-- end of the table -->"
Rows = list[dict[str, str]]


@dataclass(frozen=True, kw_only=True)
class Record:
    """What one benchmark printed, and where that came from.

    Attributes
    ----------
    commit, digest
        Of the code that ran. The runner resumes by the digest.
    seconds
        How long the run took.
    """

    command: str
    hardware: str
    commit: str
    date: str
    digest: str
    seconds: int
    output: str

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls(**tomllib.loads(path.read_text(encoding="utf-8")))

    @property
    def blocks(self) -> list[list[str]]:
        """The output's tables and paragraphs, as their lines. A heading becomes bold text."""
        lines = [re.sub(r"^#+ (.*)", r"**\1**", line.strip()) for line in self.output.splitlines()]
        groups = itertools.groupby(lines, lambda line: line and (line.startswith("|"),))
        return [list(block) for kind, block in groups if kind]

    @property
    def rows(self) -> Rows:
        """The rows of the first table, by column."""
        table = next(block for block in self.blocks if block[0].startswith("|"))
        columns, _, *rows = ([one.strip() for one in line[1:-1].split("|")] for line in table)
        return [dict(zip(columns, one, strict=True)) for one in rows]

    def markdown(self) -> str:
        """Return the output, and a line on its origin."""
        origin = f"Measured on {self.date}, at commit {self.commit}."
        source = f"{origin} Command: `{self.command}`. Hardware: {self.hardware}."
        return "\n\n".join([*map("\n".join, self.blocks), source])


def record_path(root: Path, name: str) -> Path:
    return root / "benchmarks" / "records" / f"{name}.toml"


def results_page(root: Path) -> str:
    """Return the template with each ``{{name}}`` replaced by that record."""
    template = (root / "benchmarks" / "results.template.md").read_text(encoding="utf-8")
    return re.sub(
        r"\{\{(\w+)\}\}", lambda name: Record.read(record_path(root, name[1])).markdown(), template
    )


def _row(rows: Rows, *labels: str) -> dict[str, str]:
    """Return the first row in which a cell starts with one of the ``labels``, tried in turn."""
    for label, row in itertools.product(labels, rows):
        if any(cell == label or cell.startswith(f"{label},") for cell in row.values()):
            return row
    raise LookupError(f"the README needs a row {labels[0]!r}, and finds only {rows}")


def _of_the_workflow(root: Path) -> list[tuple[str, str, str]]:
    def table(name: str) -> Rows:
        text = (root / "paper_figures" / f"{name}.csv").read_text(encoding="utf-8")
        return list(csv.DictReader(text.splitlines()))

    def link(text: str, anchor: str) -> str:
        return f"[{text}](paper_figures/README.md#{anchor})"

    def hu(row: dict[str, str], column: str = "RMSE (HU)") -> str:
        return f"{float(row[column]):.1f} HU"

    xcat = table("ours_ablation")
    tuned = _row(xcat, "EP tuned on this slice", "Tuned EP")
    chest = _row(table("ours_chest"), "mean")
    scans = _row(table("ours_measured"), "geometric mean")
    lesion = _row(table("ours_lesions"), "xcat")
    return [
        (
            link("RMSE on the XCAT slice, from 123 views", "the-xcat-test-slice"),
            hu(_row(xcat, "balanced")),
            f"{tuned['Method']}: {hu(tuned)}",
        ),
        (
            link("RMSE on clinical chest slices, likewise", "clinical-chest-slices-rmse-in-hu"),
            hu(chest, "balanced"),
            f"EP tuned on each slice: {hu(chest, 'EP tuned on each slice')}",
        ),
        (
            link("Error on measured scans, from few views", "measured-scans-by-their-unused-views"),
            f"{float(scans['balanced']):.1f}%",
            f"EP: {float(scans['EP']):.1f}%; FBP: {float(scans['FBP']):.1f}%",
        ),
        (
            link("Contrast that a faint lesion keeps", "share-of-a-lesions-contrast-that-is-kept"),
            f"{float(lesion['balanced']):.0%}",
            f"EP: {float(lesion['EP']):.0%}",
        ),
    ]


def _of_the_benchmarks(root: Path) -> list[tuple[str, str, str]]:
    def read(name: str, text: str, anchor: str) -> tuple[str, Rows]:
        record = Record.read(record_path(root, name))
        return f"[{text}](docs/results.md#{anchor})", record.rows

    cone_link, cone = read("cone", "Error on a simulated cone beam", "a-cone-beam-beside-mbirjax")
    pair_link, pair = read("cone_pair", "Cone-beam projector and its transpose", "projectors")
    ours, mbirjax = _row(cone, "default"), _row(cone, "mbirjax at its best")
    return [
        (
            cone_link,
            f"{ours['Error']} in {ours['Seconds']} s",
            f"mbirjax, tuned: {mbirjax['Error']} in {mbirjax['Seconds']} s",
        ),
        (
            pair_link,
            f"{_row(pair, 'ours')['Seconds']} s",
            f"RTK: {_row(pair, 'RTK')['Seconds']} s",
        ),
    ]


def readme(root: Path) -> str:
    """Return the README, with its table of results filled in anew."""
    before, rest = (root / "README.md").read_text(encoding="utf-8").split(BEGIN)
    rows = [("Measure", "Our default", "Compared with"), ("---",) * 3]
    rows += _of_the_workflow(root) + _of_the_benchmarks(root)
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return f"{before}{BEGIN}\n\n{table}\n\n{END}{rest.split(END)[1]}"


def write(root: Path) -> None:
    (root / "docs" / "results.md").write_text(results_page(root), encoding="utf-8")
    (root / "README.md").write_text(readme(root), encoding="utf-8")


if __name__ == "__main__":
    write(ROOT)
