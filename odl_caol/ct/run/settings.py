"""What a reconstruction is asked to do."""

from dataclasses import dataclass, fields, replace
from typing import Any

from odl_caol._checks import one_of, optional_module, positive, whole
from odl_caol._spaces import device_name
from odl_caol.ct.projectors.choice import resolve_backend
from odl_caol.filters.bank import as_bank
from odl_caol.filters.storage import shipped_bank
from odl_caol.kernels.potentials import POTENTIALS

METHODS = ("caol", "ep", "fbp")
PRESET_BANKS = {"fast": "small", "balanced": "phantom", "best": "task"}
BEST_REFINEMENT = 1.5
_ITERATIVE = ("iterations", "refinement", "model_error", "initial", "device")
_OPTIONS_OF = {
    "fbp": ("cutoff",),
    "ep": ("beta", "delta", *_ITERATIVE),
    "caol": ("filters", "gamma", "alpha", "penalty", *_ITERATIVE),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The keyword arguments of `reconstruct`. Whatever is None comes from the preset or the data.

    Attributes
    ----------
    method
        ``"caol"`` for the paper's (P3), ``"ep"`` for edge-preserving PWLS, or ``"fbp"``.
    preset
        ``"fast"`` takes a few passes over ordered subsets, ``"balanced"`` is (P3) with momentum,
        and ``"best"`` runs task-trained filters with a smooth penalty on a finer grid.
    strength
        Multiplies the regularizer's weight: larger is smoother.
    filters
        A `FilterBank`, an array ``(K, rows, columns)`` or a shipped bank's name.
    backend
        See `ray_transform`.
    gamma, alpha
        (P3)'s weight, and its alpha' (one number, or one a filter), for images in 1/mm. Codes are
        thresholded at ``sqrt(2 alpha psi)``; under a smooth penalty, at ``sqrt(2 alpha)``.
    beta, delta
        EP's weight, and its edge height in 1/mm.
    penalty
        ``"l0"``, ``"log"`` or ``"hyperbola"``.
    refinement
        How many times finer than the image the internal grid is.
    iterations, tolerance
        That many steps on all views, or fewer once the relative change is below the tolerance.
    momentum
        False gives the paper's iteration as printed, by default for 1000 steps.
    model_error
        The misfit of the pixel model that is added to each ray's noise, in units of the object's
        attenuation times the pixel size. It is 0, the paper's weights, once gamma or beta is given.
    initial
        A picture to start from, in place of FBP and a short run of EP.
    cutoff
        Where FBP's Hann window ends, as a share of the detector's Nyquist frequency.
    device
        A PyTorch device, such as ``"cuda:0"``, to keep the images on.
    record_cost
        Whether the history holds the cost, which takes another projection a step.
    """

    method: str = "caol"
    preset: str = "balanced"
    strength: float = 1.0
    filters: Any = None
    backend: str = "auto"
    gamma: float | None = None
    alpha: Any = None
    beta: float | None = None
    delta: float | None = None
    penalty: Any = None
    refinement: Any = None
    iterations: int | None = None
    tolerance: float = 0.0
    momentum: bool = True
    model_error: float | None = None
    initial: Any = None
    cutoff: float | None = None
    device: str | None = None
    record_cost: bool = False

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        one_of("preset", self.preset, PRESET_BANKS)
        for name in ("strength", "gamma", "beta", "delta", "refinement", "cutoff"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))
        positive("tolerance", self.tolerance, or_zero=True)
        if self.model_error is not None:
            positive("model_error", self.model_error, or_zero=True)
        if self.iterations is not None:
            whole("iterations", self.iterations, 0)
        if self.penalty is not None:
            one_of("penalty", self.penalty, POTENTIALS)
        for field in fields(self):
            given = field.default is None and getattr(self, field.name) is not None
            if given and field.name not in _OPTIONS_OF[self.method]:
                raise ValueError(f"{field.name} does not apply to the method {self.method!r}")
        if self.device is not None:
            optional_module("torch", extra="torch")

    def resolved(self) -> "Settings":
        """Return the settings with all filled in that does not depend on the data."""
        changes: dict[str, Any] = {"backend": resolve_backend(self.backend, self.device)}
        if self.device is not None:
            changes["device"] = device_name(self.device)
        best = self.preset == "best"
        refinement = BEST_REFINEMENT if best else 1.0
        if self.method == "caol":
            filters = PRESET_BANKS[self.preset] if self.filters is None else self.filters
            bank = shipped_bank(filters) if isinstance(filters, str) else as_bank(filters)
            if len(bank.filter_shape) != 2 or bank.kernels.dtype.kind == "c":
                raise ValueError(f"CT needs real 2-D filters, got {bank} of {bank.kernels.dtype}")
            changes["filters"] = bank
            changes["penalty"] = self.penalty or bank.penalty or ("log" if best else "l0")
            refinement = bank.refinement or refinement
        if self.method != "fbp":
            changes["refinement"] = self.refinement or refinement
        return replace(self, **changes)
