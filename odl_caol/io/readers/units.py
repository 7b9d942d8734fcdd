"""Units as files spell them."""

_MM = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "micron": 1e-3, "nm": 1e-6, "inch": 25.4}
_SPELLINGS = [
    ("\\u00b5", "u"), ("\u00b5", "u"), ("\u03bc", "u"), ("metre", "m"), ("meter", "m"),
    ("centi", "c"), ("milli", "m"), ("microm", "um"), ("nano", "n"), ("inche", "inch"),
]  # fmt: skip


def millimetres(unit: object) -> float | None:
    """Return a unit of length in mm, or None if it is none."""
    name = str(unit).strip().lower()
    for spelling, short in _SPELLINGS:
        name = name.replace(spelling, short)
    return _MM.get(name.removesuffix("s"))


def angle_unit(unit: object) -> str | None:
    """Return ``"deg"`` or ``"rad"``, or None if the unit names neither."""
    name = str(unit).strip().lower()
    return "rad" if name.startswith("rad") else "deg" if name.startswith(("deg", "°")) else None
