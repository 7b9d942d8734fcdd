"""Build the API reference from the docstrings, into build/reference."""

from pathlib import Path

import pdoc

import odl_caol

for name in odl_caol.__all__:  # pdoc sees only what has been imported
    setattr(odl_caol, name, getattr(odl_caol, name))
folder = Path(__file__).parents[1] / "build" / "reference"
pdoc.render.configure(docformat="numpy", show_source=False)
pdoc.pdoc("odl_caol", output_directory=folder)
page = (folder / "odl_caol.html").read_text()
if missing := [
    name for name in odl_caol.__all__ if name != "datasets" and f'id="{name}"' not in page
]:
    raise SystemExit(f"the reference lacks {', '.join(missing)}")
print("wrote build/reference/index.html")
