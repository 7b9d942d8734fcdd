rule simulate:
    input:
        lambda wildcards: download_of(wildcards.scan),
    output:
        scan=WORK / "scans" / "{scan}.toml",
        sinogram=WORK / "scans" / "{scan}.sinogram.npy",
        weights=WORK / "scans" / "{scan}.weights.npy",
        truth=truth_of("{scan}"),
    log:
        WORK / "logs" / "simulate/{scan}.log",
    benchmark:
        WORK / "benchmarks" / "simulate/{scan}.tsv"
    conda:
        ENV
    threads: 1
    resources:
        mem_mb=1500,
    params:
        folder=config["downloads"],
        binning=config["binning"],
    script:
        "../scripts/simulate.py"


rule choose_parameters:
    input:
        unpack(method_inputs),
        truth=truth_of("{scan}"),
    output:
        WORK / "chosen" / "{method}" / "{scan}.json",
    log:
        WORK / "logs" / "choose/{method}/{scan}.log",
    benchmark:
        WORK / "benchmarks" / "choose/{method}/{scan}.tsv"
    conda:
        ENV
    threads: 1
    resources:
        mem_mb=1500,
        gpu=GPUS,
    params:
        method=method_of,
        evaluations=lambda wildcards: config["evaluations"][
            METHODS[wildcards.method]["effort"]
        ],
    script:
        "../scripts/choose_parameters.py"


rule reconstruct:
    input:
        unpack(method_inputs),
        chosen=chosen_parameters,
    output:
        image=image_of("{method}", "{scan}"),
        settings=WORK / "images" / "{method}" / "{scan}.npy.json",
    log:
        WORK / "logs" / "reconstruct/{method}/{scan}.log",
    benchmark:
        WORK / "benchmarks" / "reconstruct/{method}/{scan}.tsv"
    conda:
        ENV
    threads: 1
    resources:
        mem_mb=1500,
        gpu=GPUS,
    params:
        method=method_of,
    script:
        "../scripts/reconstruct.py"


rule measure:
    input:
        unpack(lambda wildcards: run_files(RUNS[wildcards.part])),
    output:
        WORK / "errors_{part}.csv",
    log:
        WORK / "logs" / "measure/{part}.log",
    benchmark:
        WORK / "benchmarks" / "measure/{part}.tsv"
    conda:
        ENV
    threads: 1
    resources:
        mem_mb=1500,
    params:
        runs=lambda wildcards: labelled(RUNS[wildcards.part]),
    script:
        "../scripts/measure.py"
