from snakemake.utils import min_version, validate

min_version("9.0")


configfile: "config/config.yaml"


validate(config, "workflow/schemas/config.schema.yaml")


report: "workflow/report.rst"


include: "workflow/rules/additions.smk"
include: "workflow/rules/common.smk"
include: "workflow/rules/learning.smk"
include: "workflow/rules/ct.smk"
include: "workflow/rules/figures.smk"


rule:
    name:
        "reproduce-all"
    default_target: True
    input:
        OUT / "README.md",
