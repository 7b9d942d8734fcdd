"""The record of a run. Results and checkpoints keep it, so its keys are a file format."""

from dataclasses import asdict, fields

import numpy as np

from odl_caol.ct.data.setup import Setup
from odl_caol.ct.run.settings import Settings
from odl_caol.filters.bank import FilterBank
from odl_caol.filters.storage import digest_of
from odl_caol.storage.records import Record, digested, plain


def describe_scan(setup: Setup) -> Record:
    """Return the geometry and the image's grid."""
    return {
        "geometry": setup.geometry.record(),
        "views": setup.geometry.views,
        "image_shape": setup.image.shape,
        "pixel_size": setup.image.pixel_size,
    }


def describe(setup: Setup, settings: Settings) -> Record:
    """Return the ``settings`` and the ``setup``, but for what is not set."""
    record = {field.name: getattr(settings, field.name) for field in fields(settings)}
    if isinstance(bank := settings.filters, FilterBank):
        record["filters"] = {
            "shape": bank.kernels.shape,
            "digest": digest_of(bank),
            **bank.training,
        }
    if settings.initial is not None:
        record["initial"] = digested(np.asarray(settings.initial))
    image, pose = setup.image, setup.pose
    record |= {
        "device": settings.named_device,
        "corrections": [name for name, on in asdict(settings.wanted_corrections).items() if on],
        "center": image.center,
        "water": image.water,
        "maximum": image.maximum,
        "support": image.support and digested(image.support.mask),
        "axis_tilt": pose.axis_tilt or None,
        "nonnegative": None if image.nonnegative else False,
        "beam_hardening": setup.physics.beam_hardening or None,
        "phase": setup.physics.phase,
        "roll_deg": pose.roll_deg or None,
        "keystone": pose.keystone or None,
    }
    given = {key: value for key, value in record.items() if value is not None}
    return plain(given | describe_scan(setup))
