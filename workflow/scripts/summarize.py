"""The page that sets each number and claim of the paper beside ours."""

from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
from job import log_to, read_json

# The paper's figure, and by how much ours may lie below and above it.
PAPER_RMSE = {
    "fbp": (82.8, 2, 2),
    "ep": (40.8, np.inf, 1),
    "caol5": (35.2, np.inf, 1),
    "caol7": (34.7, np.inf, 1),
    "transform": (35.1, np.inf, 1),
}
NATURAL = ("fruit", "city")
Claim = tuple[str, str, str, bool]


def final_costs(*names: str) -> list[float]:
    return [runs[name]["costs"][-1] for name in names]


def listed(values: list[float], form: str = ".1f") -> str:
    return ", ".join(format(value, form) for value in values)


def learning_claims() -> list[Claim]:
    claims = []
    for name in NATURAL:
        exact, scaled, diagonal, bpg = final_costs(
            *(f"{name}_{run}" for run in ("exact", "scaled", "diagonal", "bpg"))
        )
        reached = int(
            np.argmax(np.array(runs[f"{name}_exact"]["costs"]) <= min(scaled, diagonal, bpg))
        )
        one, two, stored_one, stored_two = final_costs(
            *(f"{name}_{run}" for run in ("lambda1", "lambda2", "stored1", "stored2"))
        )
        claims += [
            (
                f"Fig. 3, {name}: which converges first",
                "exact Hessian",
                f"it passes the others' last costs at iteration {reached}",
                exact < min(scaled, diagonal, bpg),
            ),
            (
                f"Fig. 3, {name}: last costs of exact, scaled identity, diagonal",
                "rising",
                listed([exact, scaled, diagonal]),
                exact < scaled < diagonal,
            ),
            (
                f"Fig. 3, {name}: last costs of scaled identity, BPG",
                "rising",
                listed([scaled, bpg]),
                scaled < bpg,
            ),
            (
                f"Fig. 4, {name}: last costs at lambda 1 + eps, at 2, at 2 for both blocks",
                "the first is lowest",
                listed([one, two, stored_two], ".2f"),
                one < min(two, stored_two),
            ),
            (
                f"Fig. 4, {name}: exact codes against lambda_Z = 1 + eps",
                "no difference",
                f"{abs(one / stored_one - 1):.0e} relative",
                abs(one / stored_one - 1) < 1e-4,
            ),
        ]
    large, small = (runs[f"ct1_{size}_beta"] for size in ("large", "small"))
    rise = max(np.diff(run["costs"]).max() / run["costs"][0] for run in (large, small))
    return [
        *claims,
        (
            "Fig. 5: a larger beta gives a smaller g_div",
            "yes",
            listed([large["g_div"], small["g_div"]], ".2e"),
            large["g_div"] < small["g_div"],
        ),
        (
            "Fig. 5: g_div at beta = 5e6, within a factor 2",
            "8.96e-06",
            f"{large['g_div']:.2e}",
            0.5 <= large["g_div"] / 8.96e-6 <= 2,
        ),
        (
            "Fig. 5: g_div at beta = 5e4, within a factor 2",
            "1.2e-01",
            f"{small['g_div']:.2e}",
            0.5 <= small["g_div"] / 0.12 <= 2,
        ),
        (
            "Fig. S.3: the cost of (P2) falls steadily",
            "yes",
            f"largest relative rise {max(rise, 0):.0e}",
            rise < 1e-6,
        ),
    ]


def memory_claims() -> list[Claim]:
    memory = table("table2_memory")
    largest = memory[memory.Images == memory.Images.max()]
    caol, patches = largest["Images (MB)"] + largest["Peak beyond the images (MB)"]
    diagonal, scaled, exact = table("table1_majorizers")["Time (s)"]
    return [
        (
            "Table I: the exact Hessian takes longest",
            "yes",
            f"{exact:.2f} s against {diagonal:.2f} and {scaled:.2f}",
            exact > max(diagonal, scaled),
        ),
        (
            "Table II: memory of the patch domain over CAOL's",
            "about 2",
            f"{patches / caol:.0f}",
            patches / caol >= 2,
        ),
        (
            f"CAOL learns from {memory.Images.max()} large images",
            "it runs",
            f"it takes {caol:.0f} MB",
            memory.Images.max() >= 40,
        ),
        (
            "The patch domain on that set",
            "exceeds 32 GB",
            f"it takes {patches / 1e3:.1f} GB",
            patches > 32e3,
        ),
    ]


def ct_claims() -> list[Claim]:
    claims = [
        (
            f"RMSE of {errors.Method[key]} (HU)",
            str(paper),
            f"{rmse[key]:.1f}",
            -below <= rmse[key] - paper <= above,
        )
        for key, (paper, below, above) in PAPER_RMSE.items()
    ]
    gains = [rmse["ep"] - rmse[key] for key in ("caol5", "caol7")]
    return [
        *claims,
        ("(P3) beats EP", "yes", f"by {listed(gains)} HU", min(gains) > 0),
        (
            "The size of that gain, within 1 HU",
            "5.6, 6.1",
            listed(gains),
            gains[0] >= 4.6 and gains[1] >= 5.1,
        ),
        (
            "7 x 7 beats 5 x 5",
            "by 0.5 HU",
            f"by {rmse['caol5'] - rmse['caol7']:.2f} HU",
            rmse["caol7"] < rmse["caol5"],
        ),
        (
            "The patch transform is within 1 HU of 7 x 7",
            "+0.4",
            f"{rmse['transform'] - rmse['caol7']:+.1f}",
            abs(rmse["transform"] - rmse["caol7"]) <= 1,
        ),
    ]


def table(name: str) -> pd.DataFrame:
    return pd.read_csv(folder / f"{name}.csv")


log_to(snakemake)
folder = Path(snakemake.output[0]).parent
runs = {Path(path).stem: read_json(path) for path in snakemake.input.runs}
errors = table("ct_errors").set_index("Key")
rmse = errors["RMSE (HU)"]
template = jinja2.Template(
    Path(snakemake.input.template).read_text(), trim_blocks=True, undefined=jinja2.StrictUndefined
)
page = template.render(
    claims=[*ct_claims(), *learning_claims(), *memory_claims()],
    runs=runs,
    rmse=rmse,
    chest=table("ours_chest").set_index("Scan"),
    chosen={
        errors.Method[Path(path).parent.name]: read_json(path) for path in snakemake.input.chosen
    },
    markdown=lambda name: (folder / f"{name}.md").read_text(),
    **dict(snakemake.params.items()),
)
Path(snakemake.output[0]).write_text(page + "\n")
