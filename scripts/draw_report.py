"""Redraw the manual's picture of a report, from the cone tutorial's scan file. Needs Chromium."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from odl_caol import datasets

DOCS = Path(__file__).parents[1] / "docs"
BROWSER = "chromium --headless --no-sandbox --disable-gpu --disable-background-networking"
VIEW = "--window-size=1100,1115 --hide-scrollbars --virtual-time-budget=20000"

with tempfile.TemporaryDirectory() as folder:
    views = datasets.open_measured_scan("cylinder").inputs[-1].parent
    shutil.copytree(views, Path(folder, "views"))
    text = re.findall(r"```toml\n(.*?)```", (DOCS / "cone-tutorial.md").read_text(), re.DOTALL)[0]
    Path(folder, "scan.toml").write_text(text)
    command = "-m odl_caol reconstruct scan.toml -o volume.ome.zarr -o report.html --bin 4"
    subprocess.run([sys.executable, *command.split()], cwd=folder, check=True)
    picture, page = DOCS / "images" / "report.png", Path(folder, "report.html").as_uri()
    subprocess.run([*BROWSER.split(), *VIEW.split(), f"--screenshot={picture}", page], check=True)
