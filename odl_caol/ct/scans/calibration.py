"""A scan's calibration as users keep it: the scanner's part, the sample's part, and their file."""

import json
import math
from dataclasses import asdict, dataclass
from typing import Self

from odl_caol.checking.values import finite
from odl_caol.ct.calibration.instrument import Instrument
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.setup import Pose, Setup
from odl_caol.ct.preprocess.corrections import Corrections
from odl_caol.ct.reading.reader import Reader
from odl_caol.ct.run.sample import Sample
from odl_caol.ct.scans.identity import data_digest
from odl_caol.ct.scans.lazy import AnyScan, LazyScan, unread, with_setup
from odl_caol.ct.scans.scan import Scan
from odl_caol.storage.files import (
    PathLike,
    atomic_write,
    existing_file,
    reading,
    require_version,
    software,
)
from odl_caol.storage.records import Record, differences, plain

FORMAT, VERSION = "odl_caol calibration", 1
_POSE = "detector_offset", "axis_tilt", "roll_deg"


def _scanner_of(setup: Setup) -> Record:
    """Return what a centre of rotation depends on, whatever is cropped or binned."""
    record, window = setup.geometry.record(), setup.window
    scanner = {
        key: record.get(key) for key in ("detector", "source_to_center", "source_to_detector")
    }
    scanner |= {
        "detector_pitch": setup.geometry.detector_pitch / window.step,
        "middle_cell": window.middle,
        "detector_reversed": setup.geometry.detector_reversed != window.is_reversed,
    }
    return {
        key: float(f"{one:.6g}") if isinstance(one, float) else one for key, one in scanner.items()
    }


def _as_in_the_file(setup: Setup, pose: Pose) -> Pose:
    return pose.mirrored() if setup.window.is_reversed else pose


def _pose_of(reader: Reader) -> Record:
    """Return the keys of a scan file that place the axis as a ``reader`` has it."""
    if reader.stored.geometry.is_free:
        return {}
    setup = reader.stored.with_pose(automatic=frozenset())
    pose = _as_in_the_file(setup, setup.pose)
    tilt = 0.0 if pose.roll_deg else pose.axis_tilt / reader.numbers.step
    values = setup.file_offset, tilt, pose.roll_deg
    return {key: round(float(one), 6) + 0.0 for key, one in zip(_POSE, values, strict=True)}


def _basis_of(scan: Scan | LazyScan, sample: Sample, wanted: Corrections) -> Record:
    """Return all that the sample's part depends on. It holds for any rows and binning."""
    return {
        "data": data_digest(scan),
        "view_step": sample.view_step,
        "corrections": asdict(wanted),
    }


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` has found. ``print`` shows each trial with its evidence.

    Attributes
    ----------
    scanner
        The detector and the distances. A scan with others is refused.
    pose
        ``detector_offset``, ``axis_tilt`` and ``roll_deg``, as a scan file states them. They stand
        in for ``"auto"`` in any scan on that scanner. It is empty if the geometry is in doubt.
    """

    scanner: Record
    pose: Record
    _basis: Record
    _instrument: Instrument

    @classmethod
    def of(
        cls, scan: Scan | LazyScan, sample: Sample, wanted: Corrections, found: Instrument
    ) -> Self:
        """Return the calibration for what was ``found`` in a ``sample`` of a ``scan``."""
        findings, pose = (*sample.setup.findings, *found.findings), _pose_of(sample.reader)
        is_doubted = any(one.severity == "geometry" for one in findings)
        basis = _basis_of(scan, sample, wanted) | pose
        return cls(_scanner_of(sample.reader.stored), {} if is_doubted else pose, basis, found)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What was found of the sample that was scanned."""
        return self._instrument.findings

    @property
    def evidence(self) -> Record:
        """By step, the ``trials`` with their held-out residuals, and the ``outcome``."""
        return self._instrument.evidence

    def __repr__(self) -> str:
        return f"Calibration({self.pose}, findings={[one.kind for one in self.findings]})"

    def __str__(self) -> str:
        keys = ", ".join(f"{key} = {value:.6g}" for key, value in self.pose.items())
        lines = [f"scanner: {keys or 'no centre of rotation is kept'}"]
        for name, step in self.evidence.items():
            nothing = (
                "no trial beats a clean scan" if step["trials"] else "nothing calls for a trial"
            )
            lines.append(f"{name}: {'; '.join(step['outcome']) or nothing}")
            lines += [f"    {score:8.3f}  {trial}" for trial, score in step["trials"].items()]
        if any(step["trials"] for step in self.evidence.values()):
            lines.append("The numbers are residuals of held-out views over their noise.")
        return "\n".join(lines)

    def applied(self, scan: AnyScan) -> AnyScan:
        """Return a ``scan`` with the `pose` in place of ``"auto"``. Another scanner is refused."""
        reader = unread(scan)
        setup, own = reader.stored, reader.stored.pose
        if changes := list(differences(self.scanner, _scanner_of(setup))):
            raise ValueError(f"the calibration is of another scanner: {'; '.join(changes)}")
        if not self.pose:
            return scan
        offset = self.pose["detector_offset"]
        if "centre" not in own.automatic:
            if "roll" not in own.unknown:
                return scan
            offset = setup.file_offset
        pose = Pose(self.pose["axis_tilt"] * reader.numbers.step, self.pose["roll_deg"])
        pose = own if own.is_given and "roll" not in own.unknown else _as_in_the_file(setup, pose)
        setup = setup.without_findings("centre", "tilt").with_pose(
            axis_tilt=pose.axis_tilt,
            roll_deg=pose.roll_deg,
            unknown=own.unknown - {"roll"},
            automatic=frozenset(),
        )
        return with_setup(scan, setup.with_file_offset(offset))

    def instrument_for(
        self, scan: Scan | LazyScan, sample: Sample, wanted: Corrections
    ) -> Instrument | Finding:
        """Return the sample's part, or else why it does not hold for a ``sample`` of a ``scan``."""
        basis = _basis_of(scan, sample, wanted) | _pose_of(sample.reader)
        for key in basis.keys() & self._basis.keys() & set(_POSE):
            if math.isclose(basis[key], self._basis[key], abs_tol=1e-3):
                basis[key] = self._basis[key]
        if change := next(differences(self._basis, basis), None):
            return Finding("calibration", f"this sample is calibrated anew, since {change}")
        return self._instrument

    def save(self, path: PathLike) -> None:
        """Write it as a JSON file."""
        content = {
            "format": FORMAT,
            "version": VERSION,
            "software": software(),
            "scanner": self.scanner,
            "pose": self.pose,
            "sample": {"basis": self._basis, **self._instrument.stored()},
        }
        with atomic_write(path) as (draft,):
            draft.write_text(json.dumps(plain(content), indent=1) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that `save` or ``odl-caol calibrate`` wrote."""
        with reading(path := existing_file(path), "a calibration"):
            content = json.loads(path.read_bytes())
            if not isinstance(content, dict) or content.get("format") != FORMAT:
                raise ValueError("odl-caol calibrate did not write it")
            require_version(path, content.get("version"), VERSION)
            keys = _POSE if content["pose"] else ()
            pose = {key: float(finite(key, content["pose"][key], real=True)) for key in keys}
            sample = content["sample"]
            return cls(dict(content["scanner"]), pose, sample["basis"], Instrument.restored(sample))
