"""What a killed write leaves behind."""

import errno
import subprocess
import sys

import pytest

from odl_caol.storage import drafts
from odl_caol.storage.files import atomic_write

KILLED = """
import os, sys
from odl_caol.storage.files import atomic_write
with atomic_write(*sys.argv[1:], folders=True) as (store, *files):
    (store / "0").mkdir(parents=True)
    for file in (store / "0" / "chunk", *files):
        file.write_text("half")
    os._exit(0)
"""


def kill_a_write(folder, *names):
    subprocess.run([sys.executable, "-c", KILLED, *names], cwd=folder, check=True)


def write(path):
    with atomic_write(path) as (draft,):
        draft.write_text("whole")


@pytest.mark.parametrize("has_locks", [True, False])
@pytest.mark.sampled
def test_the_next_write_removes_the_drafts_of_its_own_output(tmp_path, monkeypatch, has_locks):
    def refuse(self):
        raise OSError(errno.ENOSYS, "no locks")

    kill_a_write(tmp_path, "other.zarr")
    others = set(tmp_path.iterdir())
    kill_a_write(tmp_path, "a.zarr", "a.json", "more.json")
    assert len(list(tmp_path.glob(".*.part*"))) == 4
    if not has_locks:
        monkeypatch.setattr(drafts.FileLock, "acquire", refuse)
    write(tmp_path / "a.zarr")
    assert set(tmp_path.iterdir()) == others | {tmp_path / "a.zarr"}


def test_the_draft_of_a_running_write_is_kept(tmp_path):
    with atomic_write(tmp_path / "a.txt") as (draft,):
        draft.write_text("first")
        write(tmp_path / "a.txt")
        write(tmp_path / "a.txt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["first"]
