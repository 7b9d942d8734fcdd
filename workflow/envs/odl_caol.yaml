# Used only with --software-deployment-method conda. Snakemake builds it two folders below the root.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - -e ../..[workflow]
