"""Convolutional analysis operator learning: the paper's (P1) and (P2)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from odl_caol.checking.values import one_of, positive, whole
from odl_caol.checkpoints.archive import Checkpoint, holds_checkpoint
from odl_caol.filters.bank import FilterBank, as_bank
from odl_caol.filters.starts import checked_shape, handcrafted_filters, named_start
from odl_caol.functionals.diversity import IndicatorFilterNorm
from odl_caol.functionals.tight_frame import IndicatorTightFrame
from odl_caol.kernels.arrays import Array, to_numpy
from odl_caol.kernels.runtime import single_threaded_blas, thread_count
from odl_caol.learning import statistics
from odl_caol.learning.objective import ExactCodes, StoredCodes, threshold_sweep
from odl_caol.learning.training_set import TrainingSet
from odl_caol.machine.memory import fits_in_memory
from odl_caol.solvers.bpegm import Block, History, bpegm
from odl_caol.solvers.majorizers import MatrixMajorizer
from odl_caol.spaces.elements import Element
from odl_caol.storage.files import PathLike
from odl_caol.storage.records import digested, fingerprint


@dataclass(frozen=True)
class LearningResult:
    """Learned filters, with the alpha that was used and the solver's history."""

    filters: FilterBank
    alpha: float
    history: History

    @property
    def costs(self) -> NDArray:
        """The cost at the start, then after each iteration."""
        return np.array(self.history.costs)

    @property
    def iterations(self) -> int:
        """The number of iterations done."""
        return self.history.iterations

    @property
    def converged(self) -> bool:
        """Whether the tolerance ended the run."""
        return self.history.converged


def starting_bank(
    init: Any, filter_shape: Sequence[int] | None, num_filters: int | None, seed: int | None
) -> FilterBank:
    """Return the named or given start, if it agrees with the sizes that were asked for."""
    if isinstance(init, str):
        shape = checked_shape((7, 7) if filter_shape is None else filter_shape)
        taps = int(np.prod(shape, dtype=object))
        fits_in_memory(f"learning filters of shape {shape}", 100 * (1 + thread_count()) * taps**2)
        return named_start(init, shape, num_filters, seed)
    bank = as_bank(init)
    shape = bank.filter_shape if filter_shape is None else checked_shape(filter_shape)
    if (num_filters or len(bank), *shape) != bank.kernels.shape:
        raise ValueError(
            f"init has the shape {bank.kernels.shape}, but num_filters and filter_shape ask for "
            f"{(num_filters or len(bank), *shape)}"
        )
    return bank


def filter_element(start: FilterBank, training: TrainingSet) -> Element:
    """Return the start as a block; the small filter problem is always in double precision."""
    if np.iscomplexobj(start.kernels) and training.dtype.kind != "c":
        raise ValueError("init holds complex filters, but the images are real")
    dtype = np.result_type(training.dtype, np.float64)
    return odl.tensor_space(start.kernels.shape, dtype=dtype).element(start.kernels.astype(dtype))


def learning_result(
    filters: Element, training: TrainingSet, history: History, record: dict[str, Any]
) -> LearningResult:
    """Return the result, with the bank in the images' precision and its training on record."""
    record = {
        **record,
        "boundary": training.boundary,
        "images": len(training),
        "pixels": training.pixels,
        "iterations": history.iterations,
        "final_cost": history.costs[-1],
    }
    bank = FilterBank(filters.data.astype(training.dtype), training=record)
    return LearningResult(bank, record["alpha"], history)


def _fixed_filters(fixed: Any, start: FilterBank) -> NDArray | None:
    if isinstance(fixed, str):
        return handcrafted_filters(fixed, start.filter_shape)
    if isinstance(fixed, Integral):
        return start.kernels[: whole("fixed", fixed, 0)] if fixed else None
    return None if fixed is None else as_bank(fixed).kernels


def _image_digest(image: Array) -> int:
    masks = [image.mask] if np.ma.isMaskedArray(image) else []
    return int(fingerprint(to_numpy(image), *masks), 16)


def _refuse_senseless(
    accelerate: bool, lambda_filters: float, lambda_codes: Any, init_codes: str
) -> None:
    one_of("init_codes", init_codes, ("threshold", "random"))
    if accelerate and (lambda_codes is not None or lambda_filters != 1):
        raise ValueError(
            "accelerate=True brings its own momentum, with exact codes, so it "
            "cannot be combined with lambda_filters or lambda_codes."
        )
    if init_codes == "random" and lambda_codes is None:
        raise ValueError("init_codes='random' needs stored codes: give lambda_codes, such as 1")
    for name, value in (("lambda_filters", lambda_filters), ("lambda_codes", lambda_codes)):
        if value is not None and positive(name, value) < 1:
            raise ValueError(f"{name} must be at least 1, got {value}")


@holds_checkpoint
def learn_filters(
    images: Any,
    filter_shape: Sequence[int] | None = None,
    num_filters: int | None = None,
    alpha: float | None = None,
    *,
    init: Any = "dct",
    boundary: str = "circular",
    diversity: float | None = None,
    majorizer: str = "exact",
    accelerate: bool = False,
    max_iterations: int = 200,
    tolerance: float = 0.0,
    fixed: Any = None,
    lambda_filters: float = 1.0,
    lambda_codes: float | None = None,
    init_codes: str = "threshold",
    restart: bool = True,
    seed: int | None = 0,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Element], Any] | None = None,
) -> LearningResult:
    """Learn filters that minimise ``sum ||d_k * x_l - z_lk||^2 / 2 + alpha ||z_lk||_0``.

    Parameters
    ----------
    images
        One signal, a list of them (of any sizes), or a stack: a NumPy, Dask, HDF5 or Zarr array,
        a memory map, PyTorch tensors or ODL elements. They may have any dimension and be complex.
        They are used as given, in their own precision. Of a masked array, each patch that holds a
        masked pixel is left out.
    filter_shape, num_filters
        Default: those of ``init`` if it is a bank, else (7, 7) and as many filters as taps.
    alpha
        The threshold is ``sqrt(2 alpha)``. Default: `estimate_alpha`.
    init
        ``"dct"``, ``"framelet"``, ``"random"``, a `FilterBank` or an array ``(K, *shape)``. A
        start that breaks the constraint is first projected onto it.
    boundary
        ``"circular"``, ``"symmetric"`` or ``"zero"``.
    diversity
        The paper's beta. It selects (P2), which also allows K < R, in place of the tight frame
        of (P1).
    majorizer
        See `filter_majorizer`. ``"lipschitz"`` with ``lambda_filters=2`` is the BPG baseline.
    accelerate
        Add momentum that never raises the cost. False gives the paper's iteration.
    max_iterations, tolerance
        Stop after that many iterations, or at a smaller relative change.
    fixed
        Leading filters that do not change: an array, a count of the start's own, ``"constant"``,
        or ``"differences"`` for that filter and a first difference an axis.
    lambda_filters, lambda_codes
        BPEG-M's lambda for each block; above 1 it allows extrapolation. Without ``lambda_codes``
        the codes are exact and never stored.
    init_codes
        ``"threshold"`` or ``"random"``, for stored codes.
    restart
        Whether BPEG-M's gradient restart is on.
    seed
        Seeds the random starts.
    scheduler
        A Dask client or scheduler name, on which the shards are swept.
    checkpoint
        A file that keeps the run's state. The same call resumes from it, to the same result.
    callback
        Called with the filters, an ODL element, after each iteration.

    Returns
    -------
    LearningResult
        Its ``filters`` are a `FilterBank` of shape ``(num_filters, *filter_shape)``, and its
        ``costs`` the cost at the start and after each iteration.

    Examples
    --------
    >>> steps = np.repeat(np.random.default_rng(0).random((4, 10)), 8, axis=1)
    >>> result = learn_filters(steps, filter_shape=(3,), alpha=1e-3, max_iterations=10)
    >>> result.filters.is_tight_frame(), bool(result.costs[-1] < result.costs[0])
    (True, True)
    """
    _refuse_senseless(accelerate, lambda_filters, lambda_codes, init_codes)
    one_of("majorizer", majorizer, statistics.MAJORIZERS)
    whole("max_iterations", max_iterations, 0)
    tolerance = positive("tolerance", tolerance, or_zero=True)
    if isinstance(init, str):
        shape = checked_shape((7, 7) if filter_shape is None else filter_shape)
    else:
        shape = as_bank(init).filter_shape
    with single_threaded_blas():
        training = TrainingSet(images, shape, boundary, scheduler)
        start = starting_bank(init, filter_shape, num_filters, seed)
        filters = filter_element(start, training)
        held = _fixed_filters(fixed, start)
        if diversity is None:
            constraint = projector = IndicatorTightFrame(filters.space, held)
        else:
            diversity = positive("diversity", diversity, or_zero=True)
            constraint = IndicatorFilterNorm(filters.space, diversity, held)
            projector = IndicatorFilterNorm(filters.space, 0.0, held)
        if held is not None or not np.isfinite(complex(constraint(filters))):
            filters.assign(projector.proximal(1.0)(filters))
        alpha = statistics.alpha_from_differences(training) if alpha is None else alpha
        alpha = positive("alpha", alpha)

        hessian = statistics.hessian(training)
        bound = (
            hessian if majorizer == "exact" else statistics.majorizer_matrix(training, majorizer)
        )
        filter_block = partial(
            Block, filters, penalty=constraint, majorizer=MatrixMajorizer(bound), lam=lambda_filters
        )
        if lambda_codes is not None:
            stored = StoredCodes(training, filters, hessian, alpha)
            if init_codes == "random":
                noise = np.random.default_rng(seed).standard_normal(stored.codes.shape)
                stored.codes.data[:] = np.sqrt(2 * alpha) * noise
            blocks = [filter_block(stored.filter_smooth), stored.block(lambda_codes)]
        else:
            exact = ExactCodes(filters.space, hessian, partial(threshold_sweep, training, alpha))
            if lambda_filters == 1:
                kind = "monotone" if accelerate else "none"
                blocks = [
                    filter_block(exact, extrapolation=kind, projection=projector.proximal(1.0))
                ]
            else:
                blocks = [filter_block(exact.with_codes_of(filters))]

        record = {
            "model": "P1" if diversity is None else "P2",
            "alpha": alpha,
            "diversity": diversity,
            "init": init if isinstance(init, str) else "given",
            "seed": None if seed is None else int(seed),
            "fixed": 0 if held is None else len(held),
            "majorizer": majorizer,
            "accelerate": bool(accelerate),
            "lambda_filters": float(lambda_filters),
            "lambda_codes": None if lambda_codes is None else float(lambda_codes),
            "init_codes": init_codes,
            "restart": bool(restart),
        }
        history, saver = History(), None
        if checkpoint is not None:
            given = None if isinstance(init, str) else start.kernels
            data = training.sum(_image_digest)
            job = {
                "images": digested(data),
                "filter_shape": start.filter_shape,
                "num_filters": len(start),
                "boundary": boundary,
                "the starting filters": None if given is None else digested(given),
                "the fixed filters": None if held is None else digested(held),
            }
            version_1 = fingerprint(record, boundary, start.kernels.shape, given, held, data)
            saver = Checkpoint(checkpoint, job | record, version_1)
            if saved := saver.load():
                history = History.from_arrays(saved, blocks)
            if history.iterations > max_iterations:
                raise ValueError(
                    f"{checkpoint}: is at iteration {history.iterations}, past max_iterations = "
                    f"{max_iterations}"
                )

        def after_iteration(_: Any) -> None:
            if saver is not None and saver.due:
                saver.save(history.to_arrays(blocks))
            if callback is not None:
                callback(filters)

        done = history.iterations > 0 and history.changes[-1] < tolerance
        bpegm(
            blocks,
            0 if done else max_iterations - history.iterations,
            tolerance=tolerance,
            restart=restart,
            callback=after_iteration,
            history=history,
        )
        if saver is not None:
            saver.save(history.to_arrays(blocks))
    return learning_result(filters, training, history, record)
