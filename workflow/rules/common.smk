import hashlib
import re
from importlib.util import find_spec
from pathlib import Path

OUT, WORK = Path(config["output"]), Path(config["work"])
ENV = "../envs/odl_caol.yaml"
GPUS = int(config["backend"] == "astra_cuda")
STYLE = "workflow/scripts/matplotlibrc"
# Long jobs and their inputs go first, so that short ones are left to fill the cores at the end.
EARLY = 1


def digest_of(*patterns):
    """Return a digest of the installed package's files. As a parameter, it reruns a rule."""
    package = Path(find_spec("odl_caol").origin).parent
    files = sorted(path for pattern in patterns for path in package.rglob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


CODE = digest_of("*.py", "*.toml")
SHIPPED_BANKS = digest_of("*.npz")

# A scan is IMAGE_VIEWS_PHOTONS_SEED, with _discs for added lesions, or a measured one.
VALIDATION, LODOPAB_VALIDATION = "xcist_123_1e5_0", "lodopab_abdomen5"
DRAWS = [f"xcat_123_1e5_{seed}" for seed in range(config["draws"])]
CHEST = [f"chest{index}_123_1e5_0" for index in config["chest_slices"]]
HARDER = config["other_scans"]
LODOPAB = [f"lodopab_chest{index}" for index in config["chest_slices"]]
if config["lodopab"]["folder"]:
    LODOPAB += expand(
        "lodopab_{part}{samples}",
        part=config["lodopab"]["part"],
        samples=config["lodopab"]["samples"],
    )
SHOWN = [DRAWS[0], CHEST[len(CHEST) // 2]]

PAPER_METHODS = ["fbp", "ep", "ep_delta", "caol5", "caol7", "dct7", "transform"]
PRESETS = ["paper", "fast", "balanced", "best"]
ABLATION = [name for name in METHODS if name.startswith("ablation_")]
HELD_OUT_METHODS = ["default_fbp", "default_ep", *PRESETS]
LODOPAB_METHODS = ["default_fbp", "ablation_ep", "tv", "balanced", "best"]
OWN_PLACE = [*PAPER_METHODS, *HELD_OUT_METHODS, *ABLATION, "oracle_ep", "oracle_xcat"]
# Tuned TV, and whatever the config adds.
FURTHER = [name for name in METHODS if name not in OWN_PLACE]
for name in FURTHER:
    if [one["label"] for one in METHODS.values()].count(METHODS[name]["label"]) > 1:
        refuse(f"methods.{name}.label", "another method has it too")
    if "settings" in METHODS[name]:
        check_settings(name)


def learning_options_of(run):
    options = {**config["learning_defaults"], **LEARNING[run]}
    options |= config["learning_overrides"]
    if "repeat" in options:
        options["seed"] = options.get("seed", 0) + options.pop("repeat")
    if config["iteration_cap"]:
        options["max_iterations"] = min(
            options["max_iterations"], config["iteration_cap"]
        )
    return options


def repeated_run(run, repeat):
    """Add the learning run from another seed, and return its name. A fixed start has no other."""
    if learning_options_of(run).get("init") != "random":
        return run
    LEARNING[f"{run}_repeat{repeat}"] = {**LEARNING[run], "repeat": repeat}
    return f"{run}_repeat{repeat}"


def repeated_method(name, repeat):
    """Add the method with another bank and another search, and return its name."""
    method = {**METHODS[name], "repeat": repeat}
    if "bank" in method:
        method["bank"] = repeated_run(method["bank"], repeat)
    METHODS[f"{name}_repeat{repeat}"] = method
    return f"{name}_repeat{repeat}"


# The claims that rest on a close comparison take their spread from these. The first is the plain one.
LATER = range(1, config["repeats"])
REPEATED_METHODS = {
    name: [name, *(repeated_method(name, repeat) for repeat in LATER)]
    for name in ["caol5", "caol7", "transform"]
}
REPEATED_RUNS = {
    run: [run, *(repeated_run(run, repeat) for repeat in LATER)]
    for run in ["ct2_5x5_small_alpha", "ct2_5x5"]
}
REPEATS = [name for names in REPEATED_METHODS.values() for name in names[1:]]
CHEST_METHODS = ["oracle_ep", "paper", "balanced", "best", *FURTHER]
RUNS = {
    "paper": [(method, scan) for method in PAPER_METHODS + REPEATS for scan in DRAWS],
    "ours": [
        *(
            (method, scan)
            for method in ["default_ep", *ABLATION, "oracle_xcat", *PRESETS, *FURTHER]
            for scan in DRAWS
        ),
        *((method, scan) for method in CHEST_METHODS for scan in CHEST),
        *(
            (method, scan)
            for method in ["default_ep", "balanced", "best", *FURTHER]
            for scan in HARDER
        ),
        *(
            (method, scan + discs)
            for method in ["default_ep", *PRESETS]
            for scan in SHOWN
            for discs in ["", "_discs"]
        ),
    ],
    "lodopab": [
        (method, scan)
        for method in dict.fromkeys([*LODOPAB_METHODS, *FURTHER])
        for scan in LODOPAB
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
LONG_REPEATS = expand(
    WORK / "iterations" / "{method}" / DRAWS[0] / "momentum.json",
    method=REPEATED_METHODS["caol7"],
)
DIAGRAMS = ["fig1_overview", "fig2_ct_pipeline", "rule_graph"]
OUR_TABLES = expand(
    "ours_{table}",
    table=["ablation", "chest", "other_scans", "lesions", "measured", "volume"],
)


wildcard_constraints:
    run=r"\w+",
    method=r"\w+",
    scan=r"[\w.+-]+",


def download_of(name):
    """Return the record of the downloads that a training set or a scan needs."""
    image = name.removeprefix("lodopab_").split("_")[0]
    group = re.sub(r"^(chest|abdomen)\d+$", r"\1", re.sub(r"^ct\d$", "xcat", image))
    return WORK / "downloads" / f"{group}.txt"


def scan_sources(wildcards):
    """Return the files of a sample of LoDoPaB-CT, and for any other scan its download."""
    part = config["lodopab"]["part"]
    if sample := re.fullmatch(rf"lodopab_{part}(\d+)", wildcards.scan):
        folder, number = Path(config["lodopab"]["folder"]), int(sample[1]) // 128
        kinds = "observation", "ground_truth"
        return [folder / f"{kind}_{part}_{number:03}.hdf5" for kind in kinds]
    return download_of(wildcards.scan)


def training_images(wildcards):
    name = learning_options(wildcards)["set"]
    return OWN_IMAGES.get(name) or WORK / "sets" / f"{name}.npy"


def learning_options(wildcards):
    return learning_options_of(wildcards.run)


def method_named(name):
    """Return what decides a method's images: all but its label."""
    method = {key: value for key, value in METHODS[name].items() if key != "label"}
    settings = {"backend": config["backend"], **method.get("settings", {})}
    if config["iteration_cap"] and settings.get("method") != "fbp":
        settings["iterations"] = config["iteration_cap"]
    # The paper's models use no shipped bank.
    banks = SHIPPED_BANKS if name not in PAPER_METHODS + REPEATS else None
    return {**method, "settings": settings, "code": CODE, "shipped_banks": banks}


def method_of(wildcards):
    return method_named(wildcards.method)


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
    scan = LODOPAB_VALIDATION if wildcards.scan.startswith("lodopab") else VALIDATION
    scan = wildcards.scan if method.get("tuned_on") == "itself" else scan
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


def command_line():
    """Return the command that makes these results, with config files by their names."""
    words = ["snakemake reproduce-all"]
    if files := [Path(file) for file in workflow.config_settings.configfiles]:
        shipped = Path("config").resolve()
        words.append("--configfile")
        words += [
            f"config/{file.name}" if file.resolve().parent == shipped else file.name
            for file in files
        ]
    if given := workflow.config_settings.config:
        words += ["--config", *(f"{key}={value}" for key, value in given.items())]
    return " ".join(words)


def figure_files(name, category):
    return [report(OUT / f"{name}.png", category=category), OUT / f"{name}.pdf"]


def table_files(*names):
    return [OUT / f"{name}.{suffix}" for name in names for suffix in ["csv", "md"]]
