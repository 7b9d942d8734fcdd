rule simulate:
    input:
        scan_sources,
    output:
        scan=WORK / "scans" / "{scan}.toml",
        sinogram=WORK / "scans" / "{scan}.sinogram.npy",
        weights=WORK / "scans" / "{scan}.weights.npy",
        truth=truth_of("{scan}"),
    log:
        WORK / "logs" / "simulate/{scan}.log",
    benchmark:
        WORK / "benchmarks" / "simulate/{scan}.tsv"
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
    priority: EARLY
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
        code=CODE,
    script:
        "../scripts/measure.py"


rule follow_iterations:
    input:
        unpack(method_inputs),
        chosen=chosen_parameters,
        truth=truth_of("{scan}"),
    output:
        WORK / "iterations" / "{method}" / "{scan}" / "{kind}.json",
    log:
        WORK / "logs" / "iterations/{method}/{scan}/{kind}.log",
    benchmark:
        WORK / "benchmarks" / "iterations/{method}/{scan}/{kind}.tsv"
    priority: EARLY
    conda:
        ENV
    threads: 1
    resources:
        mem_mb=1500,
        gpu=GPUS,
    params:
        method=method_of,
        steps=lambda wildcards: config["long_runs"][wildcards.kind],
    script:
        "../scripts/follow_iterations.py"


rule hold_out:
    input:
        lambda wildcards: download_of(wildcards.scan),
    output:
        WORK / "held_out" / "{scan}.json",
    log:
        WORK / "logs" / "held_out/{scan}.log",
    benchmark:
        WORK / "benchmarks" / "held_out/{scan}.tsv"
    priority: EARLY
    conda:
        ENV
    threads: 1
    resources:
        mem_mb=1500,
        gpu=GPUS,
    params:
        methods={name: method_named(name) for name in HELD_OUT_METHODS},
        folder=config["downloads"],
        binning=config["binning"],
    script:
        "../scripts/hold_out.py"


rule reconstruct_volume:
    input:
        download_of("xcat"),
    output:
        WORK / "volume.npz",
    log:
        WORK / "logs" / "volume.log",
    benchmark:
        WORK / "benchmarks" / "volume.tsv"
    priority: EARLY
    conda:
        ENV
    threads: 1
    resources:
        mem_mb=1500,
        gpu=GPUS,
    params:
        folder=config["downloads"],
        binning=config["binning"],
        backend=config["backend"],
        code=[CODE, SHIPPED_BANKS],
    script:
        "../scripts/reconstruct_volume.py"


rule reconstruct_energies:
    input:
        download_of("quail"),
    output:
        WORK / "energies.npz",
    log:
        WORK / "logs" / "energies.log",
    benchmark:
        WORK / "benchmarks" / "energies.tsv"
    priority: EARLY
    conda:
        ENV
    threads: 1
    resources:
        mem_mb=1500,
        gpu=GPUS,
    params:
        folder=config["downloads"],
        binning=config["binning"],
        backend=config["backend"],
        iteration_cap=config["iteration_cap"],
        evaluations=config["evaluations"]["paper"],
        code=[CODE, SHIPPED_BANKS],
    script:
        "../scripts/reconstruct_energies.py"
