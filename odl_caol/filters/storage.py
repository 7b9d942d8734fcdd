"""The filter file, and the banks that ship with the package."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from odl_caol.checking.values import one_of
from odl_caol.checkpoints.models import Model
from odl_caol.filters.bank import FilterBank, as_bank
from odl_caol.storage.files import PathLike, read_archive, reading, software, write_archive
from odl_caol.storage.records import fingerprint

FORMAT, VERSION = "odl_caol filters", 3
SHIPPED = Path(__file__).parent / "shipped"
EARLIER = SHIPPED / "earlier"


def save_filters(path: PathLike, bank: FilterBank) -> None:
    """Write a bank, with the record of its training, as a versioned .npz file."""
    header = {
        "penalty": bank.penalty,
        "refinement": bank.refinement,
        "training": {"software": software(), **bank.training},
    }
    # Earlier releases can still read a bank that has nothing new.
    version = 1 if bank.mixing is None and bank.laws is None else 2 + bank.has_convex_term
    write_archive(path, FORMAT, version, header, bank.arrays)


def read_filter_file(path: PathLike) -> FilterBank:
    """Return the bank that `save_filters` wrote."""
    header, arrays = read_archive(path, FORMAT, VERSION)
    with reading(Path(path), FORMAT):
        return FilterBank(
            arrays["kernels"],
            weights=arrays["weights"],
            thresholds=arrays["thresholds"],
            mixing=arrays.get("mixing"),
            laws=arrays.get("laws"),
            penalty=header["penalty"],
            refinement=header["refinement"],
            training=header["training"],
        )


def shipped_bank_names() -> list[str]:
    """Return the names of the banks that come with the package."""
    return sorted(path.stem for path in SHIPPED.glob("*.npz"))


def shipped_bank(name: str, earlier: int = False) -> FilterBank:
    """Return a bank that comes with the package; its kernels are pictures, as the images were.

    ``earlier`` gives it as it was before it was retrained, which stored checkpoints need: True is
    its first form, and a checkpoint's model number the one of that model.
    """
    if Path(name).suffix:
        raise ValueError(f"{name!r} is no shipped bank's name: read a file with load_filters")
    one_of("filters", name, shipped_bank_names())
    # An earlier form is named for the last model that had it.
    forms = [EARLIER / f"{name}.{model.value}.npz" for model in Model if 0 < earlier <= model]
    bank = read_filter_file(next(filter(Path.exists, forms), SHIPPED / f"{name}.npz"))
    return replace(bank, training={**bank.training, "name": name})


def bank_from(filters: Any) -> FilterBank:
    """Return a shipped bank by its name, a bank as it is, and an array ``(K, *shape)`` as one."""
    return shipped_bank(filters) if isinstance(filters, str) else as_bank(filters)


def digest_of(bank: FilterBank) -> str:
    """Return what a record knows a bank by."""
    return fingerprint(*bank.arrays.values())


def earlier_form(bank: FilterBank, model: int) -> FilterBank:
    """Return a shipped bank as that `Model` had it, and any other as it is."""
    if (name := bank.training.get("name")) not in shipped_bank_names():
        return bank
    is_shipped = digest_of(bank) == digest_of(shipped_bank(name))
    return shipped_bank(name, model) if is_shipped else bank
