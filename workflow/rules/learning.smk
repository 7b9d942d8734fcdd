# Compute nodes often have no network.
localrules:
    download,


rule download:
    output:
        WORK / "downloads" / "{group}.txt",
    log:
        WORK / "logs" / "download/{group}.log",
    benchmark:
        WORK / "benchmarks" / "download/{group}.tsv"
    priority: EARLY
    conda:
        ENV
    threads: 1
    resources:
        mem_mb=500,
    params:
        folder=config["downloads"],
    script:
        "../scripts/download.py"


rule prepare:
    input:
        lambda wildcards: download_of(wildcards.set),
    output:
        WORK / "sets" / "{set}.npy",
    log:
        WORK / "logs" / "prepare/{set}.log",
    benchmark:
        WORK / "benchmarks" / "prepare/{set}.tsv"
    priority: EARLY
    conda:
        ENV
    threads: 1
    resources:
        mem_mb=1500,
    params:
        folder=config["downloads"],
        binning=config["binning"],
        code=CODE,
    script:
        "../scripts/prepare.py"


rule learn:
    input:
        training_images,
    output:
        bank=WORK / "banks" / "{run}.npz",
        record=WORK / "banks" / "{run}.json",
    log:
        WORK / "logs" / "learn/{run}.log",
    benchmark:
        WORK / "benchmarks" / "learn/{run}.tsv"
    priority: EARLY
    conda:
        ENV
    threads: 1
    resources:
        mem_mb=1500,
    params:
        options=learning_options,
        own_sets=list(OWN_IMAGES),
        code=CODE,
    script:
        "../scripts/learn.py"


# It takes all cores, so that nothing else runs while it times.
rule measure_scaling:
    input:
        WORK / "sets" / "ct2.npy",
    output:
        majorizers=WORK / "majorizers.csv",
        memory=WORK / "memory.csv",
    log:
        WORK / "logs" / "scaling.log",
    benchmark:
        WORK / "benchmarks" / "scaling.tsv"
    conda:
        ENV
    threads: workflow.cores
    resources:
        mem_mb=10000,
    params:
        scaling=config["scaling"],
        code=CODE,
    script:
        "../scripts/measure_scaling.py"
