import re
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_prior_and_the_denoiser_work_in_deepinverses_solvers(monkeypatch, capsys):
    pytest.importorskip("deepinv", reason="`make test-deepinv` installs DeepInverse")
    monkeypatch.syspath_prepend(EXAMPLES)
    runpy.run_path(str(EXAMPLES / "deepinverse.py"), run_name="__main__")
    figures = re.findall(r"(\S+) dB before, (\S+) dB after", capsys.readouterr().out)
    assert len(figures) == 2
    assert all(float(after) > float(before) + 3 for before, after in figures)
