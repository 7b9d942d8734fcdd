"""The results page and the README's table are what the records give, and the runner keeps them."""

import importlib
import re
import shutil
import subprocess
from pathlib import Path

import pages
import pytest
import record
import tables
import tomli_w

ROOT = Path(__file__).parents[1]
REFRESH = "run python benchmarks/pages.py"
COUNTING = """
from pathlib import Path
with Path("runs").open("a") as file:
    file.write("x")
print("## A heading\\n| Method | Seconds |\\n|---|---|\\n| ours | 1.5 |\\nA remark.")
"""


def test_the_results_page_is_what_the_records_give():
    page = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    assert page == pages.results_page(ROOT), REFRESH


def test_the_readmes_figures_are_those_of_the_generated_files():
    assert (ROOT / "README.md").read_text(encoding="utf-8") == pages.readme(ROOT), REFRESH


def test_each_benchmark_has_one_record_and_one_place_on_the_page():
    template = (ROOT / "benchmarks" / "results.template.md").read_text(encoding="utf-8")
    records = [path.stem for path in (ROOT / "benchmarks" / "records").glob("*.toml")]
    assert sorted(re.findall(r"\{\{(\w+)\}\}", template)) == sorted(record.BENCHMARKS)
    assert sorted(records) == sorted(record.BENCHMARKS)


@pytest.mark.slow
@pytest.mark.parametrize("command", record.BENCHMARKS.values())
def test_each_benchmark_imports_and_has_its_parts(command):
    script, *arguments = command.split()
    for peer in {"rings.py": ["algotom"], "host_share.py": ["torch"]}.get(script, []):
        pytest.importorskip(peer)
    module = importlib.import_module(script.removesuffix(".py"))
    if "run_parts" in Path(module.__file__).read_text(encoding="utf-8"):
        assert all(callable(getattr(module, part)) for part in arguments)


@pytest.fixture
def checkout(tmp_path):
    (tmp_path / "benchmarks" / "records").mkdir(parents=True)
    (tmp_path / "benchmarks" / "counting.py").write_text(COUNTING)
    (tmp_path / "benchmarks" / "results.template.md").write_text("Before\n\n{{a}}\n")
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for arguments in (["init"], ["add", "."], [*author, "commit", "-m", "Begin"]):
        subprocess.run(["git", *arguments], cwd=tmp_path, check=True, capture_output=True)
    return tmp_path


def test_a_record_has_the_table_and_its_origin(checkout):
    assert record.record_all(checkout, {"a": "counting.py"}) == []
    head = (checkout / ".git" / "logs" / "HEAD").read_text().split()[1]
    page = pages.results_page(checkout)
    table = "| Method | Seconds |\n|---|---|\n| ours | 1.5 |"
    assert page.startswith(f"Before\n\n**A heading**\n\n{table}\n\nA remark.\n\nMeasured on 2")
    assert f"at commit {head[:7]}. Command: `python benchmarks/counting.py`" in page
    assert "thread" in page


def test_the_runner_resumes_until_the_script_changes(checkout):
    def runs(**options):
        record.record_all(checkout, {"a": "counting.py"}, **options)
        return len((checkout / "runs").read_text())

    assert [runs(), runs(), runs(again=True)] == [1, 1, 2]
    (checkout / "benchmarks" / "counting.py").write_text(COUNTING + "# changed")
    assert runs() == 3
    assert "with uncommitted changes" in pages.results_page(checkout)


@pytest.mark.parametrize("script", [COUNTING + "raise SystemExit(1)", "print('no table')"])
def test_a_failure_keeps_the_old_record_and_stops_no_other(checkout, script):
    (checkout / "benchmarks" / "broken.py").write_text(script)
    facts = {"command": "c", "hardware": "h", "commit": "abc", "date": "d", "output": "| old |"}
    pages.record_path(checkout, "a").write_text(tomli_w.dumps(facts | {"digest": "", "seconds": 1}))
    assert record.record_all(checkout, {"a": "broken.py", "b": "counting.py"}) == ["a"]
    page = pages.results_page(checkout)
    assert "| old |" in page and "at commit abc" in page
    assert pages.Record.read(pages.record_path(checkout, "b")).rows[0]["Seconds"] == "1.5"


def test_the_readme_follows_a_changed_table(tmp_path):
    shutil.copytree(ROOT / "benchmarks" / "records", tmp_path / "benchmarks" / "records")
    (tmp_path / "paper_figures").mkdir()
    for table in (ROOT / "paper_figures").glob("*.csv"):
        shutil.copy(table, tmp_path / "paper_figures")
    shutil.copy(ROOT / "README.md", tmp_path)
    lesions = tmp_path / "paper_figures" / "ours_lesions.csv"
    lesions.write_text('Scan,EP,balanced\n"xcat, 123 views",0.991,0.123\n')
    assert "| 12% | EP: 99% |" in pages.readme(tmp_path)
    lesions.write_text("Scan,EP,balanced\nother,0.991,0.123\n")
    with pytest.raises(LookupError, match="needs a row 'xcat'"):
        pages.readme(tmp_path)


def test_other_columns_begin_a_new_table(capsys):
    tables.end_table()
    for cells in ({"a": 1, "b": "x|y"}, {"a": 2, "b": 3}, {"c": 4}):
        tables.row(cells)
    first = "\n| a | b |\n|---|---|\n| 1 | x/y |\n| 2 | 3 |\n"
    assert capsys.readouterr().out == first + "\n| c |\n|---|\n| 4 |\n"
