"""Install the package into this Python and run its tests, on a system that has no make."""

import os
import subprocess
import sys
from pathlib import Path

options = {"cwd": Path(__file__).parents[1], "check": True}
subprocess.run([sys.executable, "-m", "pip", "install", "-e", ".[test,torch]"], **options)
tests = ["-m", "pytest", "-q", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
subprocess.run([sys.executable, *tests], env=os.environ | {"OMP_NUM_THREADS": "1"}, **options)
