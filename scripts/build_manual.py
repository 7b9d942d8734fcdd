"""Build the manual as a site, with the API reference and the paper's figures, into build/manual."""

import shutil
import subprocess
import sys
from pathlib import Path

import pdoc

import odl_caol

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build" / "pages"

shutil.rmtree(PAGES, ignore_errors=True)
shutil.copytree(ROOT / "docs", PAGES / "docs")
shutil.copytree(ROOT / "examples", PAGES / "examples", ignore=shutil.ignore_patterns("__pycache__"))
shutil.copytree(ROOT / "paper_figures", PAGES / "paper_figures")
for name in ("README.md", "CHANGELOG.md", "LICENSE", "CITATION.cff"):
    shutil.copy(ROOT / name, PAGES)

for name in odl_caol.__all__:  # pdoc sees only what has been imported
    setattr(odl_caol, name, getattr(odl_caol, name))
pdoc.render.configure(docformat="numpy", show_source=False)
pdoc.pdoc("odl_caol", output_directory=PAGES / "reference")
page = (PAGES / "reference" / "odl_caol.html").read_text(encoding="utf-8")
if missing := [
    name for name in odl_caol.__all__ if name != "datasets" and f'id="{name}"' not in page
]:
    raise SystemExit(f"the reference lacks {', '.join(missing)}")

subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict"], cwd=ROOT, check=True)
print("wrote build/manual/index.html")
