"""The one way to a design: check the request, build the problem, solve it, and report."""

import inspect
from collections.abc import Callable, Hashable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial, wraps
from typing import Any, ParamSpec, Self
from weakref import WeakKeyDictionary

import numpy as np

from grs_sionna._arrays import Complex
from grs_sionna.optimizer.axes import antennas_as_users, as_design_beams, streams_as_layers
from grs_sionna.optimizer.csit import Csit, SlotCsit
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.phases import with_smooth_phases
from grs_sionna.optimizer.reporting import design_of, with_standard_errors
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.search import Memory, Search
from grs_sionna.optimizer.separation import separated
from grs_sionna.splitting.allocation import InfeasibleError
from grs_sionna.splitting.hardware import antenna_powers

Arguments = ParamSpec("Arguments")


class Designer:
    """The options of `optimize`, bound to one `Csit`. It solves no problem twice.

    Args:
        peer: another designer for the same `Csit`, with which it shares the solutions of contained schemes.
        design: the design for `request`, if it is at hand.
    """

    moves_beams = True

    def __init__(
        self, csit: Csit, request: Request, peer: "Designer | None" = None, design: Design | None = None
    ) -> None:
        self.csit: Csit = csit
        self.request = request
        assert peer is None or peer.csit is csit
        self.memory: Memory = peer.memory if peer else Memory()
        self._designs: dict[Hashable, Design] = {frozenset(): design} if design else {}

    def design(self, **changes: Any) -> Design:
        """The design for the request, with these of its options changed."""
        changes = {name: value for name, value in changes.items() if getattr(self.request, name) != value}
        key = frozenset(changes.items())
        if key not in self._designs:
            self._designs[key] = self._design(replace(self.request, **changes) if changes else self.request)
        return self._designs[key]

    def changed(self, **changes: Any) -> Self:
        """A designer with the same memory, for the request with these of its options changed."""
        other = copy(self)
        other.request, other._designs = replace(self.request, **changes), {}
        return other

    def afresh(self) -> Self:
        """A designer for the same request that holds no solutions."""
        fresh = copy(self)
        fresh.memory, fresh._designs, fresh.request = Memory(), {}, copy(self.request)
        if self.request.warm_start:  # Without its own origin, or each design would keep all earlier ones.
            fresh.request.warm_start = replace(self.request.warm_start)
        return fresh

    def _design(self, request: Request) -> Design:
        """A design without antenna limits serves if it keeps to them, so a loose limit changes nothing."""
        self.csit.check(request)
        if request.limits is not None and request.limits_antennas:
            limits = np.broadcast_to(request.limits, self.csit.shape[2])
            if limits.sum() > request.power * (1 + 1e-9):
                with suppress(InfeasibleError):
                    free = self._solve(replace(request, power_per_antenna=None))
                    if (antenna_powers(free.w) <= limits).all():
                        return replace(free, power_per_antenna=request.limits)
        return self._solve(request)

    def _solve(self, request: Request) -> Design:
        solution, model, held_out = self.csit.solve(Search(request, self.memory))
        design = design_of(request, solution, model, self.csit.rx_antennas)
        design = replace(design, w=self._for_receivers(design, request))
        return with_standard_errors(design, request, solution, held_out) if held_out else design

    def _for_receivers(self, design: Design, request: Request) -> Complex:
        """Of all beams with the design's rates, those that are easiest to equalise and to estimate."""
        rx_antennas = self.csit.rx_antennas
        h = (self.csit.h.T / np.sqrt(request.noise)).T if isinstance(self.csit, SlotCsit) else None
        w = streams_as_layers(separated(design, h) if (rx_antennas or 1) > 1 else design.w)
        w = with_smooth_phases(w, None if h is None else antennas_as_users(h, rx_antennas), request.bundle)
        return as_design_beams(w, len(design.layers), rx_antennas)


_BINDERS: dict[Callable[..., Design], Callable[..., Designer]] = {}
_ORIGINS: WeakKeyDictionary[Design, Designer] = WeakKeyDictionary()
"""The call that each design came from, without its solutions. A changed copy of a design has none."""


def entry_point(bind: Callable[Arguments, Designer]) -> Callable[Arguments, Design]:
    """Make a public function of one that binds its arguments."""

    @wraps(bind)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Design:
        designer = bind(*arguments, **keywords)
        design = designer.design()
        _ORIGINS[design] = designer.afresh()
        return design

    vars(run)["__signature__"] = inspect.signature(bind).replace(return_annotation=Design)
    _BINDERS[run] = bind
    return run


def designer_behind(function: Callable[..., Design], **options: Any) -> Designer | None:
    """The designer of the entry point whose designs `function` returns unchanged, if there is one.

    A `partial` shows it. Any other function is called once with the `options`, and so is then its designer.
    """
    if isinstance(function, partial) and isinstance(function.func, Hashable) and function.func in _BINDERS:
        return _BINDERS[function.func](*function.args, **function.keywords)
    design = function(**options)
    designer = _ORIGINS[design].afresh() if design in _ORIGINS else None
    return designer if designer and np.array_equal(designer.design().w, design.w) else None
