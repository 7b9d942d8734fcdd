cores: all
# So that the same command carries on after a kill. Don't start two runs into one folder.
rerun-incomplete: true
nolock: true
scheduler: greedy
# Snakemake 9.27 wakes its scheduler once per timespan for every job that has ever finished. At the
# default of 1 s that takes a sixth of the run's CPU time. It also waits out the timespan to exit.
max-jobs-per-timespan: 1000/10s
resources:
  gpu: 1
