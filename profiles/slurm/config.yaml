# snakemake reproduce-all --workflow-profile profiles/slurm
# Needs snakemake-executor-plugin-slurm. Checked with a dry run only, never on a cluster.
executor: slurm
jobs: 50
cores: 8
latency-wait: 60
rerun-incomplete: true
max-jobs-per-timespan: 1000/10s  # see the default profile
default-resources:
  runtime: 60
  # slurm_account: your-account
  # slurm_partition: your-partition
