"""Figures 1 and 2, and the workflow's rule graph."""

import graphlib
import itertools
import re
import subprocess
import sys
import tempfile

import numpy as np
from drawing import PAGE, save, use_style
from job import log_to
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path

DATA, STEP = "#eeeeee", "#cfe5f5"
HALF_BOX = 0.022  # of the rule graph's height
Boxes = dict[str, tuple[float, float, str, str]]

FLOW = [
    ("images", "learn"),
    ("learn", "learned"),
    ("learned", "solve"),
    ("data", "solve"),
    ("solve", "result"),
]
PLACES = {
    "images": (0.09, 0.78, DATA),
    "learn": (0.46, 0.78, STEP),
    "learned": (0.87, 0.78, DATA),
    "data": (0.09, 0.2, DATA),
    "solve": (0.46, 0.2, STEP),
    "result": (0.87, 0.2, DATA),
}
TEXTS = {
    "fig1_overview": {
        "images": "Training signals\n$x_1, \\ldots, x_L$",
        "learn": "Learn what makes them sparse\n$\\min_O \\, \\Sigma_l \\, F(O; x_l)$",
        "learned": "Sparsifying operator\n$O^\\star$",
        "data": "Measurements\n$y$",
        "solve": "Solve the inverse problem\n"
        "$\\min_{x \\in X} \\, f(x; y) + \\gamma \\, g(x; O^\\star)$",
        "result": "Recovered signal\n$x^\\star$",
    },
    "fig2_ct_pipeline": {
        "images": "Good CT images\n$x_1, \\ldots, x_L$",
        "learn": "CAOL, (P1) or (P2), by BPEG-M\n"
        "$\\min_{D, z} \\, \\Sigma_{l,k} \\, "
        "\\|d_k * x_l - z_{l,k}\\|^2 / 2 + \\alpha \\|z_{l,k}\\|_0$",
        "learned": "Filter bank\n$d_1^\\star, \\ldots, d_K^\\star$",
        "data": "Sparse-view scan\n$y$, weights $W$",
        "solve": "(P3), by BPEG-M: each step blends a move towards\n"
        "the data with the autoencoder's image\n"
        "$\\min_{x \\geq 0} \\, \\|y - Ax\\|_W^2 / 2 + \\gamma \\, g(x; D^\\star)$",
        "result": "Reconstruction\n$x^\\star$",
    },
}


def flowchart(boxes: Boxes, arrows: list[tuple[str, str]], height: float) -> Figure:
    figure = Figure((PAGE, height))
    axis = figure.subplots()
    axis.set_axis_off()
    drawn = {
        name: axis.text(
            x,
            y,
            text,
            ha="center",
            va="center",
            linespacing=1.5,
            bbox={"boxstyle": "round,pad=0.5", "fc": colour, "ec": "0.4"},
        )
        for name, (x, y, colour, text) in boxes.items()
    }
    for tail, head in arrows:
        ends = {"patchA": drawn[tail].get_bbox_patch(), "patchB": drawn[head].get_bbox_patch()}
        arrow = {"arrowstyle": "-|>", "color": "0.3", **ends}
        axis.annotate("", boxes[head][:2], boxes[tail][:2], arrowprops=arrow, zorder=1)
    return figure


def with_lanes(
    edges: list[tuple[str, str]], depth: dict[str, int]
) -> tuple[list[tuple[str, str]], dict[str, int]]:
    """Give long arrows a place in each row that they cross. Those to one rule share it."""
    steps, levels = set(), dict(depth)
    for tail, head in edges:
        lanes = {f"{head} {level}": level for level in range(depth[tail] + 1, depth[head])}
        steps |= set(itertools.pairwise([tail, *lanes, head]))
        levels |= lanes
    return sorted(steps), levels


def curve(tail: tuple, head: tuple) -> FancyArrowPatch:
    """Return an arrow between two rows. It runs on through a lane, which is a box with no text."""
    (x0, y0, *_), (x1, y1, _, text) = tail, head
    way = HALF_BOX * np.sign(y1 - y0)
    start, end, middle = y0 + way, y1 - way, (y0 + y1) / 2
    last = end if text else y1 + way
    points = [(x0, start), (x0, middle), (x1, start), (x1, end - way / 2), (x1, last)]
    path = Path(points, [Path.MOVETO, *[Path.CURVE4] * 3, Path.LINETO])
    style = "-|>" if text else "-"
    return FancyArrowPatch(path=path, arrowstyle=style, color="0.3", mutation_scale=8)


def rule_graph() -> Figure:
    """Draw the rules, without the arrows that a longer path implies."""
    command = [sys.executable, "-m", "snakemake", "reproduce-all", "--rulegraph"]
    # Other jobs are writing and deleting the real folders' files, which it must not look at.
    with tempfile.TemporaryDirectory() as empty:
        folders = ["--config", f"output={empty}/output", f"work={empty}/work"]
        dot = subprocess.run(
            [*command, *folders], stdout=subprocess.PIPE, text=True, check=True
        ).stdout
    names = dict(re.findall(r'(\d+)\[label = "([^"]+)"', dot))
    edges = sorted((names[a], names[b]) for a, b in re.findall(r"(\d+) -> (\d+)", dot) if a != b)
    # A reconstruction can be the start of another method's search: draw that arrow, but no cycle.
    needs = {
        name: {
            tail
            for tail, head in edges
            if head == name and (tail, head) != ("reconstruct", "choose_parameters")
        }
        for name in names.values()
    }
    depth: dict[str, int] = {}
    upstream: dict[str, set[str]] = {}
    for name in graphlib.TopologicalSorter(needs).static_order():
        depth[name] = max((depth[need] + 1 for need in needs[name]), default=0)
        implied = set().union(*(upstream[need] for need in needs[name]))
        upstream[name] = needs[name] | implied
        edges = [(tail, head) for tail, head in edges if head != name or tail not in implied]
    edges, depth = with_lanes(edges, depth)
    texts = {name: name if name in needs else "" for name in depth}
    boxes: Boxes = {}
    for level in range(max(depth.values()) + 1):
        # Each box lies under those that lead to it, and has room for its name.
        above = {
            name: [boxes[tail][0] for tail, head in edges if head == name and tail in boxes]
            for name in depth
            if depth[name] == level
        }
        row = sorted(above, key=lambda name: (np.mean(above[name] or [1]), name))
        widths = np.array([len(texts[name]) + 4 for name in row])
        for name, x in zip(row, (widths.cumsum() - widths / 2) / widths.sum(), strict=True):
            boxes[name] = (x, 0.97 - 0.94 * level / max(depth.values()), STEP, texts[name])
    figure = flowchart({name: boxes[name] for name in needs}, [], 7.0)
    for tail, head in edges:
        figure.axes[0].add_patch(curve(boxes[tail], boxes[head]))
    return figure


log_to(snakemake)
use_style(snakemake)
if texts := TEXTS.get(snakemake.wildcards.figure):
    save(
        snakemake,
        flowchart({name: (*PLACES[name], text) for name, text in texts.items()}, FLOW, 2.0),
    )
else:
    save(snakemake, rule_graph())
