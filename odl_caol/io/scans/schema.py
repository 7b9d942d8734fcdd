"""The keys of a scan file."""

from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AliasChoices,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from odl_caol.checking.values import suggestion
from odl_caol.storage.files import require_version

VERSION = 1
# Marks a value in a draft that its user has yet to confirm.
GUESS = "# UNKNOWN"
PATH_KEYS = ("table_feed", "lean_deg", "roll_deg", "axis_offset")


def _word(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def _axis(value: Any) -> Any:
    return "slice" if _word(value) == "row" else _word(value)


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value


Word = BeforeValidator(_word)
Number = Annotated[float, BeforeValidator(_no_flag), Field(allow_inf_nan=False)]
NumberOrAuto = Annotated[Number | Literal["auto"], Word]
Positive = Annotated[Number, Field(gt=0)]
Size = Annotated[int, BeforeValidator(_no_flag), Field(gt=0)]
Axis = Annotated[Literal["view", "detector", "slice"], BeforeValidator(_axis)]
Index = Annotated[int, BeforeValidator(_no_flag), Field(ge=0)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid")


class ArrayFile(_Table):
    """An array in a file."""

    file: str
    key: str | None = None
    # For raw values:
    shape: list[Size] | None = None
    dtype: str | None = None
    header_bytes: Index = 0

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value


class Steps(_Table):
    """Evenly spaced angles."""

    start: Number = 0.0
    step: Number | None = None
    stop: Number | None = None
    endpoint: bool = False


class Crop(_Table):
    """The half-open ranges of ``data.crop``."""

    slice: tuple[Index, Size] | None = Field(None, validation_alias=AliasChoices("slice", "row"))
    view: tuple[Index, Size] | None = None
    detector: tuple[Index, Size] | None = None


class PhaseTable(_Table):
    """The keys of ``data.phase``."""

    energy_kev: Positive
    distance: Positive
    delta_over_beta: Positive


class Data(ArrayFile):
    """The table ``[data]``."""

    axes: list[Axis] | None = None
    kind: Annotated[Literal["line-integrals", "counts"], Word] | None = None
    scale: Positive | None = None
    photons: Annotated[Positive | Literal["auto"], Word] | None = None
    electronic_noise: Annotated[Number, Field(ge=0)] | None = None
    flat: ArrayFile | None = None
    flat_after: ArrayFile | None = None
    dark: ArrayFile | None = None
    weights: ArrayFile | None = None
    monitor: ArrayFile | Literal[False] | None = None  # false leaves out a file's own
    beam_hardening: Annotated[list[Number] | Literal["auto"], Word] = []
    phase: PhaseTable | None = None
    crop: Crop = Crop(slice=None)


class Geometry(_Table):
    """The table ``[geometry]``."""

    detector: Annotated[Literal["flat", "arc", "parallel", "cone", "cylinder"], Word]
    source_to_center: Positive | None = None
    source_to_detector: Positive | None = None
    detector_pitch: Positive | None = None  # NXtomo may give it
    row_pitch: Positive | None = None
    row_offset: NumberOrAuto = 0.0
    detector_offset: NumberOrAuto = 0.0
    axis_tilt: Number = 0.0
    roll_deg: NumberOrAuto | None = None
    axis_offset: Number = 0.0
    table_feed: Number = 0.0
    lean_deg: Number = 0.0
    vectors: ArrayFile | None = None
    detector_reversed: bool = False
    angles_deg: Any = None
    angles_rad: Any = None


class AngleList(_Table):
    """Angles given one by one."""

    values: list[Number]


class Image(_Table):
    """The table ``[image]``."""

    size: Size | tuple[Size, Size] | None = None
    pixel_size: Positive | None = None
    center: Annotated[list[Number], Field(min_length=2, max_length=3)] | None = None
    slices: Size | None = None
    slice_thickness: Positive | None = None
    nonnegative: bool = True
    maximum: Positive | None = None
    support: ArrayFile | None = None
    water: Positive | None = None


class ScanFile(_Table):
    """The whole file."""

    version: int = VERSION
    data: Data
    geometry: Geometry
    image: Image = Image()


Model = TypeVar("Model", bound=BaseModel)
_TABLES: dict[str, type[BaseModel]] = {"data": Data, "geometry": Geometry, "image": Image}
_INNER_TABLES: dict[str, type[BaseModel]] = {"crop": Crop, "phase": PhaseTable}


def _unknown_key(model: type[BaseModel], place: list[str]) -> str:
    *parents, key = place
    table = (_TABLES | _INNER_TABLES).get(parents[-1], ArrayFile) if parents else model
    homes = [name for name, other in _TABLES.items() if key in other.model_fields]
    return f"It belongs under [{homes[0]}]." if homes else suggestion(key, table.model_fields)


def validated(model: type[Model], values: Any, prefix: str = "") -> Model:
    """Return ``values`` as ``model``, or raise one error that names the key and its value."""
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        # A misspelt key is also a missing one; the first explains the second.
        error = min(failure.errors(), key=lambda one: one["type"] != "extra_forbidden")
    place, node = [], values
    for part in error["loc"]:
        if part == ArrayFile.__name__:  # a union's branch that is a table
            continue
        if not isinstance(node, dict):  # what follows names a list's entry or a union's branch
            break
        place.append(str(part))
        node = node.get(part)
    name = prefix + ".".join(place)
    if error["type"] == "extra_forbidden":
        raise ValueError(f"unknown key {name}. {_unknown_key(model, place)}")
    if error["type"] == "missing" and node is None:
        raise ValueError(f"the key {name} is missing")
    reason = error["msg"].replace("Input", "it").replace("Value error, ", "")
    raise ValueError(
        f"{name.removesuffix('.values')} = {error['input']!r} is not allowed: {reason}"
    )


def angle_source(name: str, value: Any) -> Steps | ArrayFile | AngleList:
    """Return whichever of the three forms of angles was used."""
    if isinstance(value, list):
        return validated(AngleList, {"values": value}, f"{name}.")
    if isinstance(value, str) or (isinstance(value, dict) and value.keys() & {"file", "key"}):
        return validated(ArrayFile, value, f"{name}.")
    if not isinstance(value, dict):
        raise ValueError(
            f"{name} must be {{start, stop}}, {{start, step}}, a list or a file, got {value!r}"
        )
    return validated(Steps, value, f"{name}.")


def parse(path: Path, tables: dict[str, Any]) -> ScanFile:
    """Return a scan file's tables, checked."""
    require_version(path, tables.get("version", VERSION), VERSION)
    return validated(ScanFile, tables)
