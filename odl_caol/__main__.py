"""``python -m odl_caol`` is ``odl-caol``."""

from odl_caol.cli.main import main

if __name__ == "__main__":
    main()
