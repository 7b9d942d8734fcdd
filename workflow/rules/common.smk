import hashlib
from importlib.util import find_spec
from pathlib import Path

OUT, WORK = Path(config["output"]), Path(config["work"])
ENV = "../envs/odl_caol.yaml"
METHODS = config["methods"]
GPUS = int(config["backend"] == "astra_cuda")
STYLE = "workflow/scripts/matplotlibrc"


def digest_of(*patterns):
    """Return a digest of the installed package's files. As a parameter, it reruns a rule."""
    package = Path(find_spec("odl_caol").origin).parent
    files = sorted(path for pattern in patterns for path in package.rglob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


CODE = digest_of("*.py", "*.toml")
SHIPPED_BANKS = digest_of("*.npz")

# A scan is IMAGE_VIEWS_PHOTONS_SEED, with _discs for added lesions, or a measured one.
VALIDATION = "xcist_123_1e5_0"
DRAWS = [f"xcat_123_1e5_{seed}" for seed in range(config["draws"])]
CHEST = [f"chest{index}_123_1e5_0" for index in config["chest_slices"]]
HARDER = config["other_scans"]
SHOWN = [DRAWS[0], CHEST[len(CHEST) // 2]]

PAPER_METHODS = ["fbp", "ep", "ep_delta", "caol5", "caol7", "dct7", "transform"]
PRESETS = ["paper", "fast", "balanced", "best"]
ABLATION = [name for name in METHODS if name.startswith("ablation_")]
HELD_OUT_METHODS = ["default_fbp", "default_ep", *PRESETS]
RUNS = {
    "paper": [(method, scan) for method in PAPER_METHODS for scan in DRAWS],
    "ours": [
        *(
            (method, scan)
            for method in ["default_ep", *ABLATION, "oracle_xcat", *PRESETS]
            for scan in DRAWS
        ),
        *(
            (method, scan)
            for method in ["oracle_ep", "paper", "balanced", "best"]
            for scan in CHEST
        ),
        *((m, scan) for m in ["default_ep", "balanced", "best"] for scan in HARDER),
        *(
            (method, scan + discs)
            for method in ["default_ep", *PRESETS]
            for scan in SHOWN
            for discs in ["", "_discs"]
        ),
    ],
}

NATURAL = ["fruit", "city"]
LEARNING_FIGURES = {
    "fig3_majorizers": expand(
        "{set}_{run}", set=NATURAL, run=["bpg", "diagonal", "scaled", "exact"]
    ),
    "fig4_lambda": expand(
        "{set}_{run}", set=NATURAL, run=["lambda1", "lambda2", "stored1", "stored2"]
    ),
    "fig5_ct_filters": [
        "ct1_small_alpha",
        "ct1_large_alpha",
        "ct1_large_beta_settled",
        "ct1_small_beta_settled",
    ],
    "figS1_starts": expand("{set}_{run}", set=NATURAL, run=["dct", "exact"]),
    "figS2_alpha": [
        *expand("{set}_{run}", set=NATURAL, run=["small_alpha", "exact"]),
        "ct2_5x5_small_alpha",
        "ct2_5x5",
    ],
    "figS3_p2_costs": ["ct1_large_beta", "ct1_small_beta"],
}
CT_FIGURES = {
    "fig6_reconstructions": [(m, DRAWS[0]) for m in ["fbp", "ep", "caol5", "caol7"]],
    "figS4_patch_domain": [(m, DRAWS[0]) for m in ["transform", "caol7"]],
    "figS5_error_maps": [(m, DRAWS[0]) for m in ["fbp", "ep", "caol5", "caol7"]],
    "ours_best": [
        (method, scan)
        for scan, tuned in zip(SHOWN, ["oracle_xcat", "oracle_ep"])
        for method in [tuned, "paper", "balanced", "best"]
    ],
}
LONG_RUNS = expand(
    WORK / "iterations" / "caol7" / DRAWS[0] / "{kind}.json", kind=config["long_runs"]
)
DIAGRAMS = ["fig1_overview", "fig2_ct_pipeline", "rule_graph"]
OUR_TABLES = expand(
    "ours_{table}",
    table=["ablation", "chest", "other_scans", "lesions", "measured", "volume"],
)


wildcard_constraints:
    run=r"\w+",
    method=r"\w+",
    scan=r"\w+",


def download_of(name):
    """Return the record of the downloads that a training set or a scan needs."""
    groups = {"ct1": "xcat", "ct2": "xcat"}
    image = (
        name.split("_")[0].rstrip("012345678")
        if "chest" in name
        else name.split("_")[0]
    )
    return WORK / "downloads" / f"{groups.get(image, image)}.txt"


def learning_options(wildcards):
    options = {**config["learning_defaults"], **config["learning"][wildcards.run]}
    options |= config["learning_overrides"]
    if config["iteration_cap"]:
        options["max_iterations"] = min(
            options["max_iterations"], config["iteration_cap"]
        )
    return options


def method_of(wildcards):
    """Return what decides a method's images: all but its label."""
    method = {
        key: value for key, value in METHODS[wildcards.method].items() if key != "label"
    }
    settings = {"backend": config["backend"], **method.get("settings", {})}
    if config["iteration_cap"] and settings.get("method") != "fbp":
        settings["iterations"] = config["iteration_cap"]
    # The paper's models use no shipped bank.
    banks = SHIPPED_BANKS if wildcards.method not in PAPER_METHODS else None
    return {**method, "settings": settings, "code": CODE, "shipped_banks": banks}


def image_of(method, scan):
    return WORK / "images" / method / f"{scan}.npy"


def truth_of(scan):
    return WORK / "scans" / f"{scan}.truth.npy"


def bank_of(method):
    bank = METHODS[method].get("bank")
    return [WORK / "banks" / f"{bank}.npz"] if bank else []


def method_inputs(wildcards):
    method, scan = METHODS[wildcards.method], wildcards.scan
    return {
        "scan": WORK / "scans" / f"{scan}.toml",
        "arrays": expand(
            WORK / "scans" / f"{scan}.{{role}}.npy", role=["sinogram", "weights"]
        ),
        "bank": bank_of(wildcards.method),
        "start": [image_of(method["start"], scan)] if "start" in method else [],
    }


def chosen_parameters(wildcards):
    method = METHODS[wildcards.method]
    scan = wildcards.scan if method.get("tuned_on") == "itself" else VALIDATION
    return (
        [WORK / "chosen" / wildcards.method / f"{scan}.json"]
        if "search" in method
        else []
    )


def run_files(runs):
    return {
        "images": [image_of(*run) for run in runs],
        "truths": [truth_of(scan) for _, scan in runs],
    }


def labelled(runs):
    return [(method, scan, METHODS[method]["label"]) for method, scan in runs]


def figure_files(name, category):
    return [report(OUT / f"{name}.png", category=category), OUT / f"{name}.pdf"]


def table_files(*names):
    return [OUT / f"{name}.{suffix}" for name in names for suffix in ["csv", "md"]]
