"""The page that sets each number and claim of the paper beside ours."""

from pathlib import Path

import claims
import jinja2
import pandas as pd
from job import log_to, read_json


def table(name: str) -> pd.DataFrame:
    return pd.read_csv(folder / f"{name}.csv")


log_to(snakemake)
folder = Path(snakemake.output[0]).parent
runs = {Path(path).stem: read_json(path) for path in snakemake.input.runs}
long_runs = {Path(path).stem: read_json(path) for path in snakemake.input.long_runs}
errors = table("ct_errors").set_index("Key")
rmse = errors["RMSE (HU)"]
template = jinja2.Template(
    Path(snakemake.input.template).read_text(), trim_blocks=True, undefined=jinja2.StrictUndefined
)
page = template.render(
    claims=[
        *claims.ct_claims(errors, long_runs),
        *claims.solver_claims(runs),
        *claims.filter_claims(runs),
        *claims.memory_claims(table("table2_memory"), table("table1_majorizers")),
    ],
    long_runs=long_runs,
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
