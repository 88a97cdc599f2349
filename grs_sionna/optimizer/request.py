"""The arguments that both entry points share, checked, and the way from them to a design."""

import inspect
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Complex, Real, choice, count, noise_per_user, number
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.models.bundles import mean_factors
from grs_sionna.optimizer.models.rate_model import (
    RateModel,
    from_antennas,
    is_bundled,
    similarity,
    to_antennas,
    unpack,
)
from grs_sionna.optimizer.schemes.nesting import Nesting, Shared
from grs_sionna.optimizer.sharing import shared
from grs_sionna.optimizer.solver.antenna_limits import within_limits
from grs_sionna.optimizer.solver.directions import CLOSED_FORMS, ClosedForm
from grs_sionna.optimizer.solver.multistart import Effort
from grs_sionna.optimizer.solver.problem import Problem, Setting, Solution, best_of
from grs_sionna.splitting.allocation import Allocation, InfeasibleError
from grs_sionna.splitting.demand import Demand
from grs_sionna.splitting.hardware import check_antennas, checked_limits
from grs_sionna.splitting.limits import (
    MAX_JOINT_LAYERS,
    MAX_SNR_DB,
    PAPER_SOLVERS,
    listed_layers,
    problem_size,
    too_many_joint_layers,
)
from grs_sionna.splitting.objectives import OBJECTIVES, objective_of, objective_value, per_unit
from grs_sionna.splitting.schemes import ONE_DECODES_ALL, Splitting
from grs_sionna.splitting.selection import select_layers

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass
class Request:
    """What the caller asked for, apart from the channel. An option added here reaches every optimiser.

    Options:
        power: the total over all subcarriers, layers and antennas.
        no: the noise power on one subcarrier, in the unit of `power`: one number, or one for each user.
        scheme: "grs", "1l-rs", "noma", "noma-sic" or "ofdma".
        decoding: "joint" or "sic". "noma-sic" and "ofdma" always decode successively.
        objective: over the message units: "weighted-sum", "max-min" of `rate / weight`, or
            "proportional-fair", the weighted geometric mean.
        solver: "fast", or another that suits what is known of the channel.
        seed: for the starts and the error samples.
        gap_db: a coding gap. Every SINR is lowered by it, so layers that would not pay get no power.
        num_starts: the runs per problem. By default, more are made the more they disagree.
        tolerance: where a run stops: the KKT residual of "fast", or the relative gain of "cccp".
        warm_start: an earlier design to go on from. Without `num_starts`, no other start is tried.
            "noma-sic" and "ofdma" use it only to take a design of their own to another `gap_db`.
        layers: restricts "grs" to the units' own layers and these groups of users.
        max_layers: restricts "grs" to this many layers, chosen from the channel.
        bundle: how many neighbouring subcarriers share their beams. The last bundle may be short.
        power_per_antenna: a limit on each antenna's power, over all layers and subcarriers and in the unit of
            `power`: one number, or one for each antenna.
    """

    demand: Demand
    _: KW_ONLY
    power: float
    no: ArrayLike
    scheme: str = "grs"
    decoding: str = "joint"
    objective: str = "weighted-sum"
    solver: str = "fast"
    seed: int = 0
    gap_db: float = 0.0
    num_starts: int | None = None
    tolerance: float | None = None
    warm_start: Design | None = None
    layers: Iterable[Any] | None = None
    max_layers: int | None = None
    bundle: int = 1
    power_per_antenna: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.demand, Demand):
            raise ValueError(f"demand must be a Demand, got {type(self.demand).__name__}")
        self.demand.check()
        if not isinstance(self.warm_start, Design | None):
            raise ValueError(f"warm_start must be a Design, got {type(self.warm_start).__name__}")
        self.power, self.noise = number("power", self.power), noise_per_user(self.no, len(self.demand.users))
        self.gap_db = number("gap_db", self.gap_db, allow_zero=True)
        if self.gap_db > MAX_SNR_DB:
            raise ValueError(f"gap_db must be at most {MAX_SNR_DB:g}, got {self.gap_db:g}")
        self.seed = count("seed", self.seed, least=0)
        choice("objective", self.objective, OBJECTIVES)
        self.layers = self._listed = listed_layers(self.demand, self.layers)
        self.bundle = count("bundle", self.bundle)
        self.power_per_antenna = self.limits = checked_limits(self.power_per_antenna, self.power)
        if self.solver in PAPER_SOLVERS and (self.bundle > 1 or self.limits_antennas):
            option = "bundle" if self.bundle > 1 else "power_per_antenna"
            raise ValueError(
                f'solver {self.solver!r} is the paper\'s, which has no {option}; use solver="fast"'
            )
        self.effort = Effort(
            self.seed,
            None if self.num_starts is None else count("num_starts", self.num_starts),
            Effort.tolerance if self.tolerance is None else number("tolerance", self.tolerance),
        )

    @property
    def joint(self) -> bool:
        return self.decoding == "joint" and self.scheme not in ONE_DECODES_ALL

    @property
    def limits_antennas(self) -> bool:
        """Whether the total power could take an antenna over its limit."""
        return self.limits is not None and bool(np.min(self.limits) < self.power)

    def antenna_shares(self, model: RateModel) -> Real | None:
        """The antennas' limits as shares of the total power, if they matter."""
        if self.limits is None or not self.limits_antennas:
            return None
        return np.asarray(np.minimum(np.broadcast_to(self.limits, model.basis.shape[1]) / self.power, 1.0))

    @property
    def gap(self) -> float:
        return float(10 ** (self.gap_db / 10))

    def check_size(
        self, name: str, shape: tuple[int, int, int], num_samples: int = 1, statistical: bool = False
    ) -> None:
        """Check the `[users, subcarriers, antennas]` of the argument `name` against the rest."""
        if shape[0] != len(self.demand.users):
            raise ValueError(f"{name} has {shape[0]} users, but the demand has {len(self.demand.users)}")
        check_antennas(self.limits, shape[2])
        problem_size(
            self.demand,
            scheme=self.scheme,
            decoding=self.decoding,
            num_subcarriers=shape[1],
            num_antennas=shape[2],
            layers=self.layers,
            max_layers=self.max_layers,
            solver=self.solver,
            num_samples=num_samples,
            statistical=statistical,
            every_antenna=self.limits_antennas,
        )
        earlier = self.warm_start
        if earlier and (earlier.demand.users != self.demand.users or earlier.w.shape[1:] != shape[1:]):
            raise ValueError(
                f"warm_start must have the users {list(self.demand.users)} and [subcarriers, antennas] = "
                f"{list(shape[1:])}, got {list(earlier.demand.users)} and {list(earlier.w.shape[1:])}"
            )

    def amplitude(self, num_subcarriers: int, largest: Real) -> Real:
        """The factor on each user's channel that makes the noise 1 and the mean power per subcarrier 1.

        `largest` is each user's largest amplitude. Returns `[users, 1, 1]`.
        """
        with np.errstate(all="ignore"):
            amplitude = np.sqrt(self.power / num_subcarriers / self.noise)
            is_resolved = (amplitude * largest <= 10 ** (MAX_SNR_DB / 20)).all()
        if not is_resolved:
            raise ValueError(
                f"power, no and the channel give an SNR above {MAX_SNR_DB:g} dB, where double precision "
                "cannot resolve the noise; check their units"
            )
        return np.asarray(amplitude[:, None, None])

    def shared_layers(self, model: RateModel) -> Shared:
        """The shared layers that "grs" is restricted to, if any."""
        if self.max_layers is None:
            return None if self._listed is None else tuple(self._listed)
        chosen = select_layers(self.demand, self.max_layers, similarity(model))
        needed = int(self.demand.membership(chosen).sum(axis=1).max())
        if self.joint and needed > MAX_JOINT_LAYERS:
            raise too_many_joint_layers(self.demand, needed, self.scheme)
        return tuple(chosen)

    def setting(self, model: RateModel, estimate: Complex | None = None) -> Setting:
        """`estimate` is the scaled channel `[users, subcarriers, antennas]` for beams in closed form."""
        demand = self.demand
        objective, minimums = objective_of(demand, self.objective), per_unit(demand, demand.min_rates)
        setting = Setting(model, objective, minimums, limits=self.antenna_shares(model))
        if estimate is None or self.solver not in CLOSED_FORMS:
            return setting
        spread = mean_factors(estimate, model.sizes) if is_bundled(model) else None
        columns = unpack(from_antennas(model, estimate.conj())) if spread is None else spread[:, -1]
        return replace(setting, directions=ClosedForm(self.solver, columns, demand, setting, spread))

    def problem(self, splitting: Splitting, model: RateModel) -> Problem:
        return self.setting(model).problem(splitting, joint=self.joint)

    def earlier(self, model: RateModel) -> Solution | None:
        """The warm start, as a solution on its own layers."""
        design = self.warm_start
        if design is None:
            return None
        is_alike = (design.scheme, design.demand, design.bundle) == (self.scheme, self.demand, self.bundle)
        only_the_gap = is_alike and design.gap_db != self.gap_db
        if self.scheme in ONE_DECODES_ALL and not only_the_gap:
            return None
        splits = [design.split.get(unit, {}) for unit in self.demand.units]
        parts = np.array([[split.get(layer, 0.0) for layer in design.layers] for split in splits])
        carries = np.array([[layer in split for layer in design.layers] for split in splits])
        splitting = Splitting(self.demand, design.layers, carries)
        index = {layer: g for g, layer in enumerate(design.layers)}
        orders = tuple(tuple(index[g] for g in design.decoding_order[user]) for user in self.demand.users)
        w = within_limits(from_antennas(model, design.w), self.antenna_shares(model))
        return Solution(splitting, w, orders, Allocation(parts, 0.0))

    def nesting(self, model: RateModel, estimate: Complex | None = None) -> Nesting:
        demand, setting = self.demand, self.setting(model)
        return shared(
            lambda: Nesting(demand, self.setting(model, estimate), self.effort),
            cast(Hashable, model),  # By identity: within `sharing`, equal channels get the same model.
            (demand.users, demand.units, self.objective, self.effort),
            setting.objective.weights,
            setting.minimums,
            setting.limits,
            self.solver if estimate is not None and self.solver in CLOSED_FORMS else "fast",
        )

    def solve_fast(self, model: RateModel, estimate: Complex | None = None) -> Solution:
        """Run the fast solver. The solution may miss the minimum rates."""
        nesting = self.nesting(model, estimate)
        layers, earlier = self.shared_layers(model), self.earlier(model)
        found = []
        if earlier:
            found.append(nesting.go_on(self.scheme, self.joint, layers, earlier))
            if self.num_starts is None and found[0].feasible:
                return found[0]
        return best_of(nesting.solve(self.scheme, self.joint, layers), *found)

    def design(self, solution: Solution, model: RateModel) -> Design:
        """The design of a solution on `model`, in the caller's units."""
        splitting, allocation = solution.splitting, solution.allocation
        if not solution.feasible:
            raise InfeasibleError(allocation.share)
        # A layer without rate only interferes, so switching it off keeps every row met.
        live = (allocation.parts > 1e-9 * allocation.parts.sum(axis=1, keepdims=True)).any(axis=0)
        live &= allocation.layer_rates > 1e-13 * allocation.layer_rates.max()
        parts, w = allocation.parts * live, to_antennas(model, solution.w * live[:, None, None, None])
        w *= math.sqrt(self.power / w.shape[1])
        rates = dict(zip(self.demand.units, parts.sum(axis=1).tolist(), strict=True))
        return Design(
            demand=self.demand,
            layers=splitting.layers,
            w=w,
            layer_rates=parts.sum(axis=0),
            rates=rates,
            split=splitting.split(parts),
            objective=objective_value(self.demand, rates, self.objective),
            decoding_order={
                user: tuple(splitting.layers[g] for g in order)
                for user, order in zip(self.demand.users, solution.orders, strict=True)
            },
            scheme=self.scheme,
            decoding="joint" if self.joint else "sic",
            objective_name=self.objective,
            solver=self.solver,
            power=self.power,
            no=tuple(self.noise.tolist()) if np.ndim(self.no) else float(self.noise[0]),
            gap_db=self.gap_db,
            stop_reason=solution.stop_reason,
            kkt_residual=solution.residual,
            history=solution.history,
            rate_errors=dict.fromkeys(rates, 0.0),
            standard_error=0.0,
            bundle=self.bundle,
            power_per_antenna=self.limits,
        )


def check_option_names(options: Iterable[str], caller: str) -> None:
    """Raise a `ValueError` for what is no option of a block that takes `no` with each call."""
    known = [one.name for one in fields(Request) if one.kw_only and one.name != "no"]
    if unknown := sorted(set(options) - set(known)):
        hint = "; pass no with each call" if "no" in unknown else ""
        raise ValueError(
            f"{caller} takes no {', '.join(unknown)}{hint}. The optimiser's options are {', '.join(known)}"
        )


def takes_options(function: Function) -> Function:
    """Spell out a function's `**options`, which it hands to `Request`, in its signature and docstring."""
    signature = inspect.signature(function)
    own = [one for one in signature.parameters.values() if one.kind is not one.VAR_KEYWORD]
    shared = [one for one in inspect.signature(Request).parameters.values() if one.kind is one.KEYWORD_ONLY]
    vars(function)["__signature__"] = signature.replace(parameters=own + shared)
    described = (inspect.getdoc(Request) or "").partition("\n\n")[2]
    function.__doc__ = f"{inspect.getdoc(function)}\n\n{described}"
    return function
