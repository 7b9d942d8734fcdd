"""BPEG-M: the block proximal extrapolated gradient method using a majorizer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import odl
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.checking.values import one_of, positive, whole
from odl_caol.kernels.arrays import is_tensor, to_numpy
from odl_caol.machine.devices import may_wait
from odl_caol.solvers.majorizers import Majorizer, ScalarMajorizer, as_majorizer
from odl_caol.spaces.elements import Element, array_of, copy_of, cosine, element_of

DELTA = 0.99  # the paper's delta < 1 in the extrapolation matrix
STEPS_A_WAIT = 12  # for a device, while nothing `may_wait`
EXTRAPOLATIONS = ("bounded", "none", "nesterov", "monotone")


@dataclass(frozen=True, eq=False)
class Block:
    """One block of variables in ``min f(x_1, ..., x_B) + sum_b g_b(x_b)``.

    Parameters
    ----------
    x
        The block's ODL element. It holds the start, and is updated in place.
    smooth
        f as an ODL functional of this block. If it depends on other blocks, a function without
        arguments that returns it for their current values; it is called before each update.
    penalty
        g_b, an ODL functional with a proximal, or None.
    majorizer
        M_b: a number, an array or element (a diagonal), a majorizer object, or a function without
        arguments that returns one. Default: ``grad_lipschitz`` of ``smooth``.
    lam
        The paper's lambda_b >= 1: the step uses ``lam * M_b``. 1 stands for its ``1 + epsilon``.
    extrapolation
        ``"bounded"`` is the paper's, which vanishes as ``lam`` nears 1 and carries its
        convergence theorem. ``"nesterov"`` is FISTA's full momentum. ``"monotone"`` extrapolates
        after the step, projects, and falls back to the plain step if the cost rose. ``"none"``
        turns it off.
    projection
        For ``"monotone"``: maps a point to a feasible one. Default: the penalty's proximal.
    """

    x: Element
    smooth: Any
    penalty: Any = None
    majorizer: Any = None
    _: KW_ONLY
    lam: float = 1.0
    extrapolation: str = "bounded"
    projection: Callable[[Element], Element] | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.x, "space"):
            raise TypeError(f"x must be an ODL element, got {type(self.x).__name__}")
        if positive("lam", self.lam) < 1:
            raise ValueError(f"lam must be at least 1, got {self.lam}")
        one_of("extrapolation", self.extrapolation, EXTRAPOLATIONS)
        for name in ("smooth", "penalty"):
            functional = getattr(self, name)
            if isinstance(functional, odl.Operator) and self.x not in functional.domain:
                raise ValueError(f"x lies in {self.x.space}, but {name} on {functional.domain}")


@dataclass
class _Momentum:
    previous: Element = None
    theta: float = 1.0
    majorizer: Any = None

    def advance(self) -> float:
        before, self.theta = self.theta, (1 + math.sqrt(1 + 4 * self.theta**2)) / 2
        return (before - 1) / self.theta


@dataclass
class History:
    """What a run of `bpegm` did. Pass it as ``history=`` to continue that run.

    Attributes
    ----------
    costs
        The cost at the start and after each iteration, if it was recorded.
    changes
        For each iteration, the largest relative change of a block.
    restarts
        How often momentum was dropped.
    converged
        Whether the tolerance ended the run.
    """

    costs: list[float] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)
    restarts: int = 0
    converged: bool = False
    _momenta: list[_Momentum] = field(default_factory=list, repr=False)

    @property
    def iterations(self) -> int:
        """The number of iterations done."""
        return len(self.changes)

    def drop_momentum(self) -> None:
        """Free the iterates that are kept for extrapolation. A continued run starts from rest."""
        self._momenta = []

    def hold_momentum(self, fewest: float, most: float) -> None:
        """Bring a single block's extrapolation within that of runs of so many iterations."""
        (momentum,) = self._momenta = self._momenta or [_Momentum()]
        momentum.theta = min(max(momentum.theta, 1 + fewest / 2), 1 + most / 2)

    def to_arrays(self, blocks: Sequence[Block]) -> dict[str, NDArray]:
        """Return all that a run with constant majorizers needs in order to continue."""
        arrays = {
            "costs": np.array(self.costs),
            "changes": np.array(self.changes),
            "restarts": np.array(self.restarts),
            "converged": np.array(self.converged),
            "thetas": np.array([momentum.theta for momentum in self._momenta]),
        }
        for index, (block, momentum) in enumerate(zip(blocks, self._momenta, strict=True)):
            arrays[f"x{index}"] = to_numpy(array_of(block.x)).copy()
            if momentum.previous is not None:
                arrays[f"previous{index}"] = to_numpy(array_of(momentum.previous)).copy()
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray], blocks: Sequence[Block]) -> "History":
        """Undo `to_arrays`, which also sets the blocks' values."""
        history = cls(
            *(arrays[key].tolist() for key in ("costs", "changes", "restarts", "converged"))
        )
        for index, block in enumerate(blocks):
            block.x.assign(element_of(block.x.space, arrays[f"x{index}"]))
            stored = arrays.get(f"previous{index}")
            previous = None if stored is None else element_of(block.x.space, stored)
            history._momenta.append(_Momentum(previous, float(arrays["thetas"][index])))
        return history


def _current(value: Any) -> Any:
    return value() if callable(value) and not isinstance(value, odl.Operator) else value


def _total_cost(blocks: Sequence[Block]) -> float:
    terms = [_current(blocks[-1].smooth)(blocks[-1].x)]
    terms += [block.penalty(block.x) for block in blocks if block.penalty is not None]
    return sum(complex(term).real for term in terms)


class _Updater:
    """Updates one block."""

    def __init__(self, block: Block, momentum: _Momentum, history: History) -> None:
        self.block, self.momentum, self.history = block, momentum, history
        constant = block.majorizer is not None and not callable(block.majorizer)
        self.constant = as_majorizer(block.majorizer, block.x.space) if constant else None
        # For each step: its length, the new norm, and perhaps the slope that calls for a restart.
        self.unread: list[list[Any]] = []
        is_plain = block.extrapolation != "monotone" and is_tensor(getattr(block.x, "data", None))
        self.is_deferred = is_plain and not may_wait()

    def majorizer(self, smooth: Any) -> Majorizer:
        if self.constant is not None:
            return self.constant
        if self.block.majorizer is not None:
            return as_majorizer(_current(self.block.majorizer), self.block.x.space)
        if not 0 < smooth.grad_lipschitz < math.inf:
            raise ValueError(
                f"the block needs a majorizer, since grad_lipschitz of {type(smooth).__name__} is "
                f"{smooth.grad_lipschitz}"
            )
        return ScalarMajorizer(smooth.grad_lipschitz)

    def extrapolated(self, majorizer: Majorizer) -> Element:
        block, momentum = self.block, self.momentum
        bound = DELTA * (block.lam - 1) / (2 * (block.lam + 1))
        factor = {"nesterov": 1.0, "bounded": bound}.get(block.extrapolation, 0.0)
        if factor < 1e-12:
            return block.x
        weight = factor * momentum.advance()
        previous, momentum.previous = momentum.previous, copy_of(block.x)
        earlier, momentum.majorizer = momentum.majorizer, majorizer
        if weight == 0 or previous is None:
            return block.x
        if block.extrapolation == "bounded" and earlier not in (None, majorizer):
            return block.x + weight * majorizer.apply(earlier.apply(block.x - previous, 0.5), -0.5)
        if isinstance(block.x.space, odl.ProductSpace):
            return block.x + weight * (block.x - previous)
        now = block.x.data  # ODL's checks take longer than these sums do
        return element_of(block.x.space, now + weight * (now - previous.data))

    def look_ahead(self, stepped: Element, smooth_before: Any) -> Element:
        """Return the projected extrapolation beyond ``stepped``, unless that raises the cost."""
        block, momentum = self.block, self.momentum
        weight = momentum.advance()
        previous, momentum.previous = momentum.previous, stepped
        if weight == 0:
            return stepped
        before = _total_cost([Block(block.x, smooth_before, block.penalty)])
        ahead = stepped + weight * (stepped - previous)
        if block.projection is not None:
            ahead = block.projection(ahead)
        elif block.penalty is not None:
            ahead = block.penalty.proximal(1.0)(ahead)
        if _total_cost([Block(ahead, smooth_before, block.penalty)]) <= before:
            return ahead
        self.history.restarts += 1
        momentum.theta = 1.0
        return stepped

    def update(self, restart: float | None) -> None:
        """Take one step."""
        block = self.block
        smooth = _current(block.smooth)
        majorizer = self.majorizer(smooth)

        def step_from(point: Element) -> Element:
            return majorizer.step(point, smooth.gradient(point), block.penalty, block.lam)

        point = self.extrapolated(majorizer)
        new = step_from(point)
        has_momentum = restart is not None and point is not block.x
        if self.is_deferred:
            xp, now = array_namespace(new.data), block.x.data
            change = new.data - now
            sizes = [xp.linalg.vector_norm(one) for one in (change, new.data)]
            if has_momentum:
                back = majorizer.apply(element_of(new.space, point.data - new.data))
                sizes.append((back.data * change).sum())
            self.unread.append(sizes)
            now[...] = new.data
            return
        if restart is not None and has_momentum:
            if cosine(majorizer.apply(point - new), new - block.x) > restart:
                self.history.restarts += 1
                new = step_from(block.x)
                if block.extrapolation == "nesterov":
                    self.momentum.theta = 1.0
        if block.extrapolation == "monotone":
            new = self.look_ahead(new, smooth)
        self.unread.append(sizes := [float(new.dist(block.x)), new.norm()])
        if math.isfinite(sizes[0]):
            block.x.assign(new)

    def read_changes(self) -> list[float]:
        """Return the relative changes of the steps since the last call, in one transfer."""
        steps, self.unread, changes = self.unread, [], list[float]()
        values = [value for sizes in steps for value in sizes]
        values = array_namespace(*values).stack(values).tolist() if self.is_deferred else values
        numbers, overshot = map(float, values), False
        for sizes in steps:
            distance, size, *slope = (next(numbers) for _ in sizes)
            if not math.isfinite(distance):
                number = self.history.iterations + len(changes) + 1
                raise FloatingPointError(
                    f"BPEG-M met NaN or infinity in iteration {number}: check the data, and that "
                    "the majorizer bounds the curvature"
                )
            changes.append(distance / size if size else float(distance > 0))
            overshot |= sum(slope) > 0
        if overshot:  # too late to redo that step, so only the momentum begins anew
            self.history.restarts += 1
            self.momentum.theta = 1.0
        return changes


def bpegm(
    blocks: Block | Sequence[Block],
    niter: int,
    *,
    tolerance: float = 0.0,
    restart: bool = True,
    restart_cosine: float = 0.0,
    cost: bool | Callable[[], float] = True,
    callback: Callable[[Any], Any] | None = None,
    history: History | None = None,
) -> History:
    """Minimise ``f(x_1, ..., x_B) + sum_b g_b(x_b)`` in place, one block after another.

    With ``x'`` the extrapolated block and ``M = lam M_b``, each update is
    ``x_b = prox_{g_b}^M(x' - M^-1 grad_b f(x'))``: Algorithms 1 and S.1 of Chun and Fessler,
    doi:10.1109/TIP.2019.2937734. Neither f nor any g_b need be convex.

    Parameters
    ----------
    blocks
        A `Block`, or several in the order of their updates.
    niter
        The largest number of iterations in this call.
    tolerance
        Stop once every block changes by less than this, relative to its norm.
    restart, restart_cosine
        Redo a step without extrapolation when the cosine between its gradient mapping and its
        change exceeds ``restart_cosine``, the paper's omega in [-1, 0].
    cost
        True records the last block's ``smooth`` plus all penalties, which is the cost if that
        ``smooth`` leaves out no term of f. Or a function that returns the cost, or False.
    callback
        Called after each iteration with the block's element, or a list of them for several.
    history
        An earlier run's result, to continue with its momentum. It is extended in place.

    Examples
    --------
    >>> space = odl.rn(2)
    >>> x = space.zero()
    >>> distance = odl.functionals.L2NormSquared(space).translated([3.0, -1.0])
    >>> history = bpegm(Block(x, distance, odl.functionals.IndicatorNonnegativity(space)), 5)
    >>> x.data.tolist(), history.costs[-1]
    ([3.0, 0.0], 1.0)
    """
    listed = [blocks] if isinstance(blocks, Block) else list(blocks)
    if not listed or not all(isinstance(block, Block) for block in listed):
        raise TypeError(f"blocks must be a Block or a sequence of them, got {blocks!r}")
    whole("niter", niter, 0)
    positive("tolerance", tolerance, or_zero=True)
    if not -1 <= restart_cosine <= 0:
        raise ValueError(f"restart_cosine must lie in [-1, 0], got {restart_cosine}")
    measure = cost if callable(cost) else (lambda: _total_cost(listed)) if cost else None
    history = History() if history is None else history
    history._momenta = history._momenta or [_Momentum() for _ in listed]
    updaters = [_Updater(*pair, history) for pair in zip(listed, history._momenta, strict=True)]
    if measure and not history.costs:
        history.costs.append(measure())
    is_deferred = all(updater.is_deferred for updater in updaters) and not tolerance
    for done in range(1, niter + 1):
        for updater in updaters:
            updater.update(restart_cosine if restart else None)
        if not is_deferred or done % STEPS_A_WAIT == 0 or done == niter:
            changes = zip(*(updater.read_changes() for updater in updaters), strict=True)
            history.changes += map(max, changes)
            history.converged = history.changes[-1] < tolerance
        if measure:
            history.costs.append(measure())
        if callback is not None:
            callback(listed[0].x if len(listed) == 1 else [block.x for block in listed])
        if tolerance and history.converged:
            break
    return history
