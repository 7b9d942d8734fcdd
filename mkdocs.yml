# scripts/build_manual.py gathers the pages in build/pages, where their links hold as they do here.
site_name: odl_caol
docs_dir: build/pages
site_dir: build/manual
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false, navigation_depth: 2}
markdown_extensions: [tables, {toc: {permalink: true}}]
validation: {links: {anchors: warn}}
nav:
  - Home: README.md
  - Start:
      - A measured slice: docs/tutorial.md
      - A measured cone beam: docs/cone-tutorial.md
      - Centres, batches and 16-bit slices: docs/batches.md
      - Several energies or times: docs/together.md
      - Notebooks and reports: docs/looking.md
      - When the image looks wrong: docs/troubleshooting.md
      - Glossary: docs/glossary.md
  - Scans:
      - docs/scan-files.md
      - docs/reconstruction.md
      - docs/corrections.md
      - docs/calibration.md
      - docs/volumes.md
      - docs/paths.md
      - docs/large-scans.md
      - docs/gpu.md
  - Filters:
      - docs/trained-banks.md
      - docs/learning.md
      - docs/odl.md
  - The paper:
      - docs/paper.md
      - docs/reproduce.md
      - Gallery and tables: paper_figures/README.md
  - The project:
      - docs/performance.md
      - API reference: reference/odl_caol.html
      - docs/contributing.md
      - CHANGELOG.md
