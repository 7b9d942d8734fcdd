"""Figures 3 to 5 and S.1 to S.3: costs and filters."""

from typing import Any

import numpy as np
from drawing import COLUMN, save, use_style
from job import log_to, read_json
from matplotlib.figure import Figure

import odl_caol

SETS = {"fruit": "Fruit", "city": "City", "ct1": "CT-(i)", "ct2": "CT-(ii)"}
MAJORIZERS = {
    "lipschitz": "BPG, Lipschitz constant",
    "diagonal": "BPEG-M, diagonal",
    "scaled-identity": "BPEG-M, scaled identity",
    "exact": "BPEG-M, exact Hessian",
}
Options = dict[str, Any]


def power_of_ten(value: float) -> str:
    mantissa, exponent = f"{value:.1e}".split("e")
    return rf"{float(mantissa):g} \times 10^{{{int(exponent)}}}"


def by_majorizer(options: Options) -> str:
    return MAJORIZERS[options.get("majorizer", "exact")]


def by_lambda(options: Options) -> str:
    def value(key: str) -> str:
        return r"1 + \epsilon" if options.get(key, 1) == 1 else f"{options[key]:g}"

    codes = (
        rf"$\lambda_Z = {value('lambda_codes')}$" if "lambda_codes" in options else "exact codes"
    )
    return rf"$\lambda_D = {value('lambda_filters')}$, {codes}"


def by_beta(options: Options) -> str:
    return rf"$\beta = {power_of_ten(options['diversity'])}$"


def costs(panels: list[list[dict]], label: Any) -> Figure:
    figure = Figure((COLUMN, 2.3 * len(panels)))
    for axis, panel in zip(figure.subplots(len(panels)), panels, strict=True):
        for run in panel:
            # Random codes begin at a cost far above all later ones.
            first = int(run["options"].get("init_codes") == "random")
            iterations = np.arange(first, len(run["costs"]))
            axis.plot(
                iterations,
                run["costs"][first:],
                label=label(run["options"]),
                marker="x",
                markevery=[-1],
            )
        if first:  # and one run stays there for some steps, which would hide the others' gaps
            ends = [run["costs"][-1] for run in panel]
            axis.set_ylim(min(ends) - 0.1 * np.ptp(ends), max(ends) + 1.2 * np.ptp(ends))
        axis.set(xlabel="Iteration", ylabel="Cost (no unit)", title=SETS[run["options"]["set"]])
        axis.legend(handlelength=3)
    return figure


def filter_title(run: dict) -> str:
    options = run["options"]
    if "diversity" in options:
        return f"(P2), {by_beta(options)}\n" + rf"$g_\mathrm{{div}} = {power_of_ten(run['g_div'])}$"
    start = "DCT" if options["init"] == "dct" else options["init"]
    return (
        f"{SETS[options['set']]}, {start} start\n"
        + rf"(P1), $\alpha = {power_of_ten(options['alpha'])}$"
    )


def filters() -> Figure:
    figure = Figure((COLUMN, 2.05 * len(runs) / 2))
    for axis, run in zip(figure.subplots(len(runs) // 2, 2).flat, runs, strict=True):
        odl_caol.draw_filters(axis, run["kernels"], filter_title(run))
    return figure


log_to(snakemake)
use_style(snakemake)
runs = [read_json(path) for path in snakemake.input.runs]
halves = [runs[: len(runs) // 2], runs[len(runs) // 2 :]]
labels = {"fig3_majorizers": by_majorizer, "fig4_lambda": by_lambda, "figS3_p2_costs": by_beta}
label = labels.get(snakemake.wildcards.figure)
save(snakemake, costs(halves, label) if label else filters())
