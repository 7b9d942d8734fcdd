# The config's methods, runs and images, with those that follow from them. What is wrong is refused.
import re
from pathlib import Path

from snakemake.exceptions import WorkflowError

PAPER_SETS = ["fruit", "city", "ct1", "ct2"]
SIMULATED_SCAN = r"(xcat|xcist|chest[0-8])_[1-9]\d*_\d+(\.\d+)?(e\+?\d+)?_\d+"


def refuse(key, problem):
    raise WorkflowError(f"config: {key}: {problem}")


def images_in(name, folder):
    import odl_caol

    try:
        return odl_caol.picture_files(Path(folder).expanduser())
    except (OSError, ValueError) as error:
        refuse(f"training_sets.{name}", error)


def check_settings(name):
    import odl_caol

    try:
        odl_caol.Settings(**METHODS[name]["settings"]).with_preset()
    except (TypeError, ValueError) as error:
        refuse(f"methods.{name}.settings", error)


OWN_IMAGES = {
    name: images_in(name, path) for name, path in config["training_sets"].items()
}
# They learn as the 5 x 5 filters of the CT tables do.
LEARNING = {
    f"own_{name}": {**config["learning"]["ct2_5x5"], "set": name} for name in OWN_IMAGES
} | config["learning"]
METHODS = dict(config["methods"])
for name in OWN_IMAGES:
    own = {"label": f"balanced with filters of {name}", "bank": f"own_{name}"}
    METHODS.setdefault(f"own_{name}", own)

for name, run in LEARNING.items():
    if run["set"] not in [*PAPER_SETS, *OWN_IMAGES]:
        refuse(f"learning.{name}.set", f"{run['set']!r} is not among training_sets")
for name, method in METHODS.items():
    for key, known in ("bank", LEARNING), ("start", METHODS):
        if key in method and method[key] not in known:
            refuse(f"methods.{name}.{key}", f"the config has no {method[key]!r}")
    if twice := set(method.get("search", [])) & set(method.get("settings", {})):
        refuse(f"methods.{name}", f"{', '.join(twice)} is both given and searched")
for scan in config["other_scans"]:
    is_simulated = re.fullmatch(SIMULATED_SCAN, scan) and float(scan.split("_")[2]) > 0
    if not is_simulated and scan not in ["dose10000", "ta", "tb"]:
        refuse(
            "other_scans",
            f"{scan!r} is not dose10000, ta, tb or IMAGE_VIEWS_PHOTONS_SEED, "
            "such as chest4_60_2.5e4_0",
        )
