"""Redraw the tutorial's pictures from the scan file that it shows, and the README's."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import odl_caol

DOCS = Path(__file__).parents[1] / "docs"

with tempfile.TemporaryDirectory() as folder:
    shutil.copy(odl_caol.fetch_data("htc2022/htc2022_ta_full.mat"), folder)
    path = Path(folder, "scan.toml")
    path.write_text(
        re.findall(r"```toml\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)[0]
    )
    strengths = ["strengths", path, "-o", DOCS / "images" / "strengths.png", "--view-step", "12"]
    subprocess.run([sys.executable, "-m", "odl_caol", *strengths], check=True)
    scan = odl_caol.load_scan(path)
images = {
    "FBP, 721 views": odl_caol.reconstruct(scan, "fbp").image,
    "FBP, 61 views": odl_caol.reconstruct(scan, "fbp", view_step=12).image,
    "EP, 61 views": odl_caol.reconstruct(scan, "ep", view_step=12).image,
    "odl_caol, 61 views": odl_caol.reconstruct(scan, view_step=12).image,
}
odl_caol.save_figure(
    DOCS / "images" / "tutorial.png", odl_caol.plot_panels([(images, (0, 0.05), "1/mm")])
)

tooth = odl_caol.datasets.measured_scan("tooth").slices()[1]
methods = {"FBP": "fbp", "EP": "ep", "odl_caol": "caol"}
images = {"FBP, 181 views": odl_caol.reconstruct(tooth, "fbp").image} | {
    f"{label}, 61 views": odl_caol.reconstruct(tooth, method, view_step=3).image
    for label, method in methods.items()
}
size = tooth.image_shape[0]
cracks = slice(int(0.45 * size), int(0.72 * size)), slice(int(0.44 * size), int(0.71 * size))
panels = {label: image[cracks] for label, image in images.items()}
odl_caol.save_figure(
    DOCS / "images" / "measured.png", odl_caol.plot_panels([(panels, (2.5, 9), "1/mm")])
)
