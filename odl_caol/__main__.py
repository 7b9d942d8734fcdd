"""``python -m odl_caol`` is ``odl-caol``."""

from odl_caol.cli.main import app

if __name__ == "__main__":
    app(prog_name="odl-caol")
