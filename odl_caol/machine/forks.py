"""Which libraries this process has inherited by a fork. CUDA and OpenMP do not survive one."""

import os
import sys
from pathlib import Path

FORKED_WITHOUT_EXEC = 0x40  # Linux's flag of a process, PF_FORKNOEXEC
_inherited: set[str] = set()


def _note_modules() -> None:
    _inherited.update(sys.modules)


def _is_fork() -> bool:
    try:
        flags = Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]
    except OSError:
        return False
    return bool(int(flags) & FORKED_WITHOUT_EXEC)


def is_inherited(module: str) -> bool:
    """Return whether a module was, or may have been, imported before this process was forked."""
    return module in _inherited


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_modules)
    if _is_fork():  # the package is first imported in the child
        _note_modules()
