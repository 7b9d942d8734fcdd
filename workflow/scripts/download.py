"""Fetch and check one group of data files, and list where they are."""

from pathlib import Path

from job import log_to

import odl_caol

GROUPS = {
    "fruit": ("natural/fruit/", ".jpg"),
    "city": ("natural/city/", ".jpg"),
    "xcat": ("xcat/", ("slice840.mat", "xtrue_crop17-80.mat")),
    "xcist": ("xcist/", ".zip"),
    "chest": ("clinical/chest/", ".dcm"),
    "abdomen": ("clinical/abdomen/", ".dcm"),
    "dose10000": ("xcat/", ("slice840.mat", "sino_fan.mat", "wi.mat")),
    "quail": ("measured/quail/", ".mat"),
    **{name: (f"htc2022/htc2022_{name}", ".mat") for name in ("ta", "tb")},
    **{name: (f"measured/{name}/", "") for name in (*odl_caol.datasets.MEASURED, "cylinder")},
}

log_to(snakemake)
names = odl_caol.datasets.files_under(*GROUPS[snakemake.wildcards.group])
try:
    files = [odl_caol.fetch_data(name, snakemake.params.folder) for name in names]
except (OSError, ValueError) as error:
    print(error)
    raise SystemExit(f"error: {error}") from None
Path(snakemake.output[0]).write_text("".join(f"{path}\n" for path in files))
