cores: all
# So that the same command carries on after a kill. Don't start two runs into one folder.
rerun-incomplete: true
nolock: true
scheduler: greedy
resources:
  gpu: 1
