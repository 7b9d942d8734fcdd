"""The public data files, each pinned by commit and SHA-256."""

import os
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from urllib.parse import quote

import pooch

from odl_caol.checking.values import one_of
from odl_caol.storage.files import PathLike

RAW_FILES = "https://raw.githubusercontent.com"
RETRIES = 3
TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class RemoteFile:
    """A file's address below the host, and its checksum."""

    location: str
    sha256: str


@cache
def data_files() -> dict[str, RemoteFile]:
    """Return every data file by its local name."""
    tables = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return {
        name: RemoteFile(f"{commit}/{quote(entry['path'])}", entry["sha256"])
        for commit, files in tables.items()
        for name, entry in files.items()
    }


def download(url: str, sha256: str, target: Path, retries: int = RETRIES) -> Path:
    """Fetch ``url`` unless ``target`` has the checksum. Only a checked file gets that name."""
    source = pooch.create(
        target.parent,
        "",
        registry={target.name: sha256},
        urls={target.name: url},
        retry_if_failed=retries,
    )
    return Path(source.fetch(target.name, downloader=pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)))


def fetch_data(name: str, folder: PathLike | None = None) -> Path:
    """Return a data file from ``ODL_CAOL_DATA``, or else download it into ``folder``.

    The default folder is the user's cache. ``ODL_CAOL_MIRROR`` replaces GitHub's host.
    """
    remote = data_files()[one_of("data file", name, data_files())]
    given = os.environ.get("ODL_CAOL_DATA")
    if given and (local := Path(given).expanduser() / name).is_file():
        if pooch.file_hash(str(local)) != remote.sha256:
            raise ValueError(
                f"{local}: is not the published file, whose SHA-256 is {remote.sha256}"
            )
        return local
    target = Path(folder or pooch.os_cache("odl_caol")) / name
    url = f"{os.environ.get('ODL_CAOL_MIRROR', RAW_FILES).rstrip('/')}/{remote.location}"
    try:
        return download(url, remote.sha256, target)
    except (OSError, ValueError) as error:
        cause = (
            "its checksum is wrong"
            if type(error) is ValueError
            else f"{type(error).__name__}: {error}"
        )
        raise OSError(
            f"cannot download {name} ({cause}). Get {url} and save it as {target}, "
            f"or as {name} in a folder that ODL_CAOL_DATA names."
        ) from error
