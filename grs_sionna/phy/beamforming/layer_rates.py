"""Achievable rates of given beams as a differentiable block."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from grs_sionna._arrays import count
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.solver.rows import SCANNED
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.beamforming.candidate_orders import candidates, given_orders, largest_first, shared_rows
from grs_sionna.phy.beamforming.interior_point import InteriorPoint
from grs_sionna.phy.beamforming.row_bounds import RowBounds
from grs_sionna.phy.channels.h_freq import tensor_from_h_freq
from grs_sionna.phy.grid import Grid
from grs_sionna.splitting.allocation import RateProgram
from grs_sionna.splitting.demand import Demand
from grs_sionna.splitting.limits import MAX_RX_ANTENNAS, checked_streams, problem_size
from grs_sionna.splitting.region import joint_region
from grs_sionna.splitting.schemes import Splitting


class LayerRates(Block):
    """The achievable rates of a batch of beams that maximise an objective, in bit/s/Hz.

    A call gives the layers' rates; `unit_rates` and `objective` take the same inputs. The block is
    differentiable and runs under XLA. It does not limit the beams' power.

    The objective is that of `evaluate`, to about five digits, except with SIC past 600 combinations of
    orders, as for "grs" from 3 users on; with the fixed chains of "noma-sic" and "noma-clustered", which
    decode the largest group first; and for "noma" or "1l-rs" where one unit's users include another's. There
    each unit stays on its scheme's layers, while `evaluate` and `layers` let it ride on any that reaches its
    users. The rates are still achievable, and never above those of `evaluate`. Where several allocations are
    equally good, as under equal weights, the rates may differ, and only the objective's gradient is well
    defined.

    Joint decoding is limited to 2,100 rate constraints, which allows "grs" for 4 users. SIC under a weighted
    sum is the fastest, since its rates have a closed form. Joint decoding, and a fair objective on shared
    layers, take 40 interior-point steps in double precision. With SIC those are made for each combination of
    orders, which `decoding_order` reduces to one.

    Args:
        demand: who asks for what, without minimum rates. Put those in the loss.
        scheme: as for `optimize`. "noma-sic" takes the demand's users as weakest first. "ofdma" has the
            layers of "noma" with SIC, and leaves it to the beams to keep them on separate subcarriers.
        decoding: "joint" or "sic". Successive decoding takes the best orders for each item if there are at
            most 600 combinations, and else the better of two fixed ones.
        objective: "weighted-sum", "max-min" or "proportional-fair".
        layers: in place of a scheme, the users who decode each beam, as for `evaluate`.
        clusters: needed for "hrs" and "noma-clustered". Chains take the demand's users as weakest first.
        decoding_order: for "sic", fixed orders: user -> its layers, first decoded first.
        gap_db: a coding gap, by which every SINR is lowered.
        rx_antennas: as for `optimize`. A channel in Sionna's layout with several needs no keyword.
        resource_grid: if given, only its effective subcarriers are kept of a channel in Sionna's layout.
        symbol: the OFDM symbol that is taken of a channel in Sionna's layout.
        precision: "single", "double", or None for Sionna's `config.precision`.
        device: on Sionna 2, such as "cuda:0", or None for `config.device`. On Sionna 1 it must be None.

    Inputs:
        h: `[batch, users, subcarriers, antennas]`, with any `rx_antennas` before the last axis; or Sionna's
            `[batch, users, rx_antennas, 1, antennas, symbols, fft_size]`.
        w: the beams with their powers, `[batch, layers, subcarriers, antennas]`, or one set for all items.
            With `rx_antennas`, or several in Sionna's layout, a last axis holds the streams.
        no: the noise power on one subcarrier: a number, `[batch]`, `[users]` or `[batch, users]`.

    Output:
        `[batch, layers]`.

    Attributes:
        layers: the users who decode each beam.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> rates = grs.phy.LayerRates(grs.Demand({1: [1], 2: [2]}), scheme="noma", decoding="sic")
    >>> h = np.eye(2, dtype=np.complex64).reshape(1, 2, 1, 2)
    >>> np.asarray(rates(h, 3**0.5 * h, 1.0)).round(3)
    array([[2., 2.]], dtype=float32)
    """

    def __init__(
        self,
        demand: Demand,
        *,
        scheme: str = "grs",
        decoding: str = "joint",
        objective: str = "weighted-sum",
        layers: Iterable[Any] | None = None,
        clusters: Iterable[Any] | None = None,
        decoding_order: Mapping[Any, Any] | None = None,
        gap_db: float = 0.0,
        rx_antennas: int | None = None,
        resource_grid: Grid | None = None,
        symbol: int = 0,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision=precision, device=device)
        options: dict[str, Any] = {"scheme": scheme, "decoding": decoding, "objective": objective}
        request = Request(
            demand, power=1.0, no=1.0, gap_db=gap_db, layers=layers, clusters=clusters, **options
        )
        if any(demand.min_rates.values()):
            raise ValueError(
                "LayerRates cannot hold beams to min_rates: pass a demand without them, "
                "and add a penalty on unit_rates to the loss"
            )
        if request.joint and decoding_order is not None:
            raise ValueError('decoding_order applies to decoding="sic" only')
        splitting = _splitting(request)
        self.demand, self.layers = demand, splitting.layers
        self._grid, self._symbol = resource_grid, count("symbol", symbol, least=0)
        self._rx_antennas = (
            None if rx_antennas is None else count("rx_antennas", rx_antennas, most=MAX_RX_ANTENNAS)
        )
        program = RateProgram.named(splitting, objective)

        layers_per_user = splitting.decodes.sum(axis=1).tolist()
        self._is_joint = request.joint and max(layers_per_user) > 1
        if self._is_joint:
            _check_joint_rows(sum(2**own - 1 for own in layers_per_user))
            region = joint_region(splitting.decodes)
            signal = region.signal
        else:
            if decoding_order is not None:
                all_orders = [given_orders(splitting, decoding_order)]
            else:
                all_orders = (
                    [largest_first(splitting)] if request.kind.is_power_domain else candidates(splitting)
                )
            region, table = shared_rows(all_orders, len(self.layers))
            self._rows_of_orders = backend.as_real(table, "double", self.device)
            signal = np.eye(len(self.layers), dtype=bool)
        self._bounds = RowBounds(region, len(demand.users), request.gap, self.precision, self.device)
        # With successive decoding, a layer whose rate goes to one variable is simply filled.
        is_filled = not self._is_joint and (program.to_layers.sum(axis=1) == 1).all()
        self._allocate = None if is_filled else InteriorPoint(program, signal, self.device)
        self._to_units = backend.as_real(program.to_units, self.precision, self.device)
        self._to_layers = backend.as_real(program.to_layers, self.precision, self.device)

        weights = program.objective.weights
        self._objective_name = objective
        self._counted = backend.as_real(np.flatnonzero(weights), "double", self.device)
        self._weights = backend.as_real(weights[weights > 0], self.precision, self.device)

    def call(self, h: Tensor, w: Tensor, no: Tensor) -> Tensor:
        return backend.einsum("bv,lv->bl", self._variables(h, w, no), self._to_layers)

    def unit_rates(self, h: Tensor, w: Tensor, no: Tensor) -> Tensor:
        """The message units' rates, `[batch, units]` in the order of `demand.units`."""
        return backend.einsum("bv,uv->bu", self._variables(h, w, no), self._to_units)

    def objective(self, h: Tensor, w: Tensor, no: Tensor) -> Tensor:
        """The objective of the units' rates, `[batch]`."""
        return self._value(self._variables(h, w, no))

    def _variables(self, h: Tensor, w: Tensor, no: Tensor) -> Tensor:
        """The best variables of the `RateProgram`, `[batch, variables]`."""
        h, w = self._checked(h, w)
        bounds = self._bounds(h, w, no) if len(h.shape) == 4 else self._bounds.of_streams(h, w, no)
        if self._is_joint:
            return self._best_within(bounds)
        # Only a layer's weakest user counts: [batch, candidates, layers].
        capacities = backend.smallest(backend.take(bounds, self._rows_of_orders, 1), -1)
        num_candidates, num_layers = self._rows_of_orders.shape[:2]
        variables = self._best_within(backend.reshape(capacities, [-1, num_layers]))
        values = backend.reshape(self._value(variables), [-1, num_candidates])
        variables = backend.reshape(variables, [-1, num_candidates, self._to_units.shape[1]])
        return backend.pick(variables, backend.argmax(values, 1))

    def _best_within(self, bounds: Tensor) -> Tensor:
        if self._allocate is None:
            return bounds @ self._to_layers
        return backend.as_real(self._allocate(bounds), self.precision, self.device)

    def _value(self, variables: Tensor) -> Tensor:
        rates = backend.take(backend.einsum("bv,uv->bu", variables, self._to_units), self._counted, 1)
        if self._objective_name == "weighted-sum":
            return backend.total(rates * self._weights, -1)
        if self._objective_name == "max-min":
            return backend.smallest(rates / self._weights, -1)
        if self._objective_name != "proportional-fair":
            raise NotImplementedError(f"LayerRates has no formula for the objective {self._objective_name!r}")
        # The floor keeps the gradient finite where a unit gets nothing.
        logs = backend.log(backend.at_least(rates, 1e-30))
        mean = backend.exp(backend.total(logs * self._weights, -1) / backend.total(self._weights))
        return mean * backend.as_real(backend.smallest(rates, -1) > 0, self.precision, self.device)

    def _checked(self, h: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        """The channel in the optimiser's layout, and the beams."""
        h, w = (
            backend.as_complex(h, self.precision, self.device),
            backend.as_complex(w, self.precision, self.device),
        )
        rx_antennas = self._rx_antennas
        if len(h.shape) == 7:
            h = tensor_from_h_freq(h, self._grid, self._symbol, rx_antennas)
            rx_antennas = h.shape[3] if len(h.shape) == 5 else None
        receive_axis, stream_axis = (f"{rx_antennas} rx_antennas, ", ", streams") if rx_antennas else ("", "")
        if len(h.shape) < 4 or list(h.shape[3:-1]) != ([rx_antennas] if rx_antennas else []):
            raise ValueError(
                f"h must have shape [batch, users, subcarriers, {receive_axis}antennas] or Sionna's seven "
                f"axes, got {list(h.shape)}. For one channel, pass h[None]"
                + ("" if rx_antennas else "; for several antennas at each user, give the block rx_antennas")
            )
        if h.shape[1] != len(self.demand.users):
            raise ValueError(f"h has {h.shape[1]} users, but the demand has {len(self.demand.users)}")
        shape = list(w.shape[:-1] if rx_antennas else w.shape)
        if len(shape) not in (3, 4) or shape[-3:] != [len(self.layers), h.shape[2], h.shape[-1]]:
            raise ValueError(
                f"w must have shape [{len(self.layers)} layers, {h.shape[2]} subcarriers, {h.shape[-1]} "
                f"antennas{stream_axis}], with or without a batch axis in front, got {list(w.shape)}. It "
                "needs a beam for each of the block's layers, and resource_grid= leaves out the empty "
                "carriers of h"
            )
        if rx_antennas:
            checked_streams(w.shape[-1], rx_antennas, h.shape[-1])
        if len(shape) == 4 and h.shape[0] is not None and w.shape[0] not in (None, 1, h.shape[0]):
            raise ValueError(
                f"w has a batch of {w.shape[0]}, but h has {h.shape[0]}: "
                "pass beams for each item, or one set for all"
            )
        return h, w


def _splitting(request: Request) -> Splitting:
    """That of the scheme; or that of `evaluate`, where a unit rides on every layer that reaches its users."""
    demand, listed = request.demand, request.layers
    problem_size(
        demand,
        scheme=request.scheme,
        decoding="sic",
        num_subcarriers=1,
        num_antennas=1,
        layers=listed,
        clusters=request.named_clusters,
    )
    if request.kind.takes_clusters and not request.kind.is_general and request.clusters is None:
        raise ValueError(
            f'scheme="{request.scheme}" needs clusters here, since all items have the same layers'
        )
    if listed is None:
        return request.kind.splitting(demand)
    layers = tuple(listed)
    if len(set(layers)) < len(layers):
        raise ValueError("layers names a group twice, but a layer has one beam on each subcarrier")
    carries = np.array([[unit <= layer for layer in layers] for unit in demand.units], dtype=bool)
    for unit, own in zip(demand.units, carries, strict=True):
        if not own.any():
            raise ValueError(f"layers has none that reaches the message unit ({demand.name(unit)}): add one")
    return Splitting(demand, layers, carries)


def _check_joint_rows(num_rows: int) -> None:
    if num_rows > SCANNED:
        raise ValueError(
            f"joint decoding of these layers has {num_rows:,} rows, and the limit in a graph is {SCANNED:,}. "
            'Use decoding="sic", or fewer layers'
        )
