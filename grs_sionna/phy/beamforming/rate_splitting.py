"""The optimiser as a precoder block."""

from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from grs_sionna._arrays import Mask, Real, count, noise_per_item
from grs_sionna.optimizer.batch import optimize_batch
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.request import Request, check_option_names
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.beamforming.precoder import LayerPrecoder
from grs_sionna.phy.channels.h_freq import check_h_freq, receive_axis_of, tensor_from_h_freq
from grs_sionna.phy.grid import Grid, used_subcarriers
from grs_sionna.splitting.clusters import Clusters
from grs_sionna.splitting.demand import Demand, Group
from grs_sionna.splitting.limits import MAX_LAYERS, checked_streams, has_too_many_groups, problem_size
from grs_sionna.splitting.objectives import per_unit
from grs_sionna.splitting.schemes import general


class RateSplittingPrecoder(Block):
    """Optimises the beams for each batch item and applies them. It is called like Sionna's `RZFPrecoder`.

    The optimiser runs on the CPU, eagerly or inside `tf.function` and `torch.compile`, but not under XLA.
    Gradients pass through `x` and `h_eff` as if the beams were constants.

    If the users have several antennas, each of `layers` has `streams` neighbouring streams in `x` and
    `h_eff`: by default as many as both ends have antennas. Those that a design does not use get zero beams.

    With power-domain NOMA, found clusters or `max_layers`, items differ in their layers, so `layers` holds
    all those of "grs". Past 255, that is 8 unicast users, the block refuses: name them with the option
    `layers`, or call `optimize_batch`. The attributes are set after every call, also one in a graph.

    Args:
        demand: who asks for what. Its users are the channel's receivers, in order.
        resource_grid: a Sionna `ResourceGrid` with one transmitter. Guard carriers and DC get no power.
        power: the total over all effective subcarriers, layers and antennas, for symbols of unit power.
        error_variance: makes `h` an estimate; see `optimize`.
        symbol: the OFDM symbol whose channel the beams are made for. They hold for the whole slot.
        num_samples, jobs, progress: as for `optimize_batch`.
        precision: "single", "double", or None for Sionna's `config.precision`.
        device: on Sionna 2, such as "cuda:0", or None for `config.device`. On Sionna 1 it must be None.
        rx_antennas: needed only where a user has more antennas than the transmitter, as in an uplink.
        options: those of `optimize`, such as `scheme`, `objective` and `solver`.

    Inputs:
        x: a stream for each of `layers`, `[batch, 1, layers, symbols, fft_size]`.
        h: the channel or its estimate, `[batch, users, rx antennas, 1, antennas, symbols, fft_size]`.
        no: the noise power on one subcarrier: a number, `[batch]`, `[users]` or `[batch, users]`.
        h_true: optionally the channel for `h_eff`, shaped like `h`.

    Outputs:
        x_precoded: `[batch, 1, antennas, symbols, fft_size]`.
        h_eff: each layer's gain, `[batch, users, rx antennas, 1, layers, symbols, subcarriers]`.

    Attributes:
        layers: the users who decode each stream. Where the channel decides the layers, these are all that
            it could choose, and those that an item does not use get zero beams.
        designs: the `Design` of each item of the last call that ran, or None where the demand's minimum rates
            could not be met. Such an item sends nothing.

    >>> import numpy as np
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> import grs_sionna as grs
    >>> demand = grs.Demand({"ann": ["news"], "bob": ["sport"]})
    >>> h = grs.fading.draw_channels(grs.fading.one_ring(4, [20, 30], 5), 12, rng=1)
    >>> grid = ResourceGrid(1, 12, 30e3, num_streams_per_tx=3)
    >>> precoder = grs.phy.RateSplittingPrecoder(demand, grid, power=12.0, scheme="1l-rs")
    >>> x, h_eff = precoder(np.ones((1, 1, 3, 1, 12), np.complex64), grs.phy.to_h_freq(h, grid), 0.1)
    >>> tuple(x.shape), precoder.rates.shape
    ((1, 1, 4, 1, 12), (1, 2))
    """

    def __init__(
        self,
        demand: Demand,
        resource_grid: Grid,
        *,
        power: float,
        error_variance: ArrayLike = 0.0,
        symbol: int = 0,
        num_samples: int | None = None,
        jobs: int | None = None,
        progress: bool = False,
        precision: str | None = None,
        device: str | None = None,
        rx_antennas: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(precision=precision, device=device)
        check_option_names(options, "RateSplittingPrecoder")
        request = Request(demand, power=power, no=1.0, **options)
        self.demand, self._grid, self._symbol = demand, resource_grid, count("symbol", symbol, least=0)
        self._layer_precoder = LayerPrecoder(resource_grid, **backend.like(self))
        self.layers = _possible_layers(request, len(used_subcarriers(resource_grid)))
        self._rx_antennas, self._streams = rx_antennas, request.streams
        self.designs: list[Design | None] = []
        self._options: dict[str, Any] = options | {
            "power": power,
            "layers": request.layers,  # The caller's may be an iterator, which is now used up.
            "clusters": request.clusters,
            "error_variance": error_variance,
            "num_samples": num_samples,
            "jobs": jobs,
            "progress": progress,
        }

    @property
    def feasible(self) -> Mask:
        """Which items of the last call got a design, `[batch]`."""
        return np.array([design is not None for design in self.designs], dtype=bool)

    @property
    def rates(self) -> Real:
        """The rates of the last call in bit/s/Hz, `[batch, units]` in the order of `demand.units`."""
        return self._rates_of(self.designs)

    def call(self, x: Tensor, h: Tensor, no: Tensor, h_true: Tensor | None = None) -> tuple[Tensor, Tensor]:
        x, h = (
            backend.as_complex(x, self.precision, self.device),
            backend.as_complex(h, self.precision, self.device),
        )
        self._check_channel("h", h)
        per_layer = self._streams_per_layer(h)
        num_layers, fft_size = len(self.layers) * per_layer, self._grid.fft_size
        if len(x.shape) != 5 or [x.shape[1], x.shape[2], x.shape[4]] != [1, num_layers, fft_size]:
            raise ValueError(
                f"x must have shape [batch, 1, {num_layers} layers, symbols, {fft_size}], got "
                f"{list(x.shape)}. Map it on a resource grid with num_streams_per_tx={num_layers}, "
                f"{'a stream' if per_layer == 1 else f'streams={per_layer}'} for each of precoder.layers"
            )
        others = {"x": x}
        if h_true is not None:
            others["h_true"] = h_true = backend.as_complex(h_true, self.precision, self.device)
            self._check_channel("h_true", h_true, num_antennas=h.shape[4])
            if h_true.shape[2] != h.shape[2]:
                raise ValueError(f"h_true has {h_true.shape[2]} receive antennas, but h has {h.shape[2]}")
        w, _, _ = self._beams(h, no, others)
        return self._layer_precoder(x, w), self.effective_channel(h if h_true is None else h_true, w)

    def beams(self, h: Tensor, no: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Optimise without sending. Unlike the attributes, the results can be used inside a graph.

        Returns:
            The beams `[batch, layers, subcarriers, antennas, (streams)]`, the rates `[batch, units]`, and
            whether each item is feasible, as ones and zeros `[batch]`.
        """
        h = backend.as_complex(h, self.precision, self.device)
        self._check_channel("h", h)
        return self._beams(h, no, {})

    def effective_channel(self, h: Tensor, w: Tensor) -> Tensor:
        """`h_eff` for any channel shaped like the input `h`, and the `w` of `beams`."""
        return self._layer_precoder.effective_channel(h, w)

    def _streams_per_layer(self, h: Tensor) -> int:
        rx_antennas = receive_axis_of(h.shape[2], h.shape[4], self._rx_antennas)
        return checked_streams(self._streams, rx_antennas or 1, h.shape[4])

    def _check_channel(self, name: str, h: Tensor, num_antennas: int | None = None) -> None:
        check_h_freq(h.shape, num_antennas=num_antennas, fft_size=self._grid.fft_size)
        if h.shape[1] != len(self.demand.users):
            raise ValueError(
                f"{name} has {h.shape[1]} users, but the demand has {len(self.demand.users)}: "
                "give the channel one receiver for each user of the demand"
            )

    def _beams(self, h_freq: Tensor, no: Tensor, others: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """`others` are the named inputs whose batch must be that of `h_freq`."""

        def optimized(h: NDArray[Any], no: NDArray[Any], *batches: NDArray[Any]) -> list[NDArray[Any]]:
            for name, batch in zip(others, batches, strict=True):  # A graph may not have known the sizes.
                _check_batch(name, len(batch), len(h))
            return self._optimize(h, no)

        for name, other in others.items():
            _check_batch(name, other.shape[0], h_freq.shape[0])
        h = tensor_from_h_freq(h_freq, self._grid, self._symbol, self._rx_antennas)
        batches = [other[:, :0] for other in others.values()]
        like_feasible = backend.real(h_freq[:, 0, 0, 0, 0, 0, 0])
        like_rates = backend.stack([like_feasible] * len(self.demand.units), 1)
        like_layer = h[:, 0]
        if len(h.shape) == 5:
            like_layer = backend.stack([h[:, 0, :, 0]] * self._streams_per_layer(h_freq), 3)
        like_w = backend.stack([like_layer] * len(self.layers), 1)
        w, rates, feasible = backend.through_numpy(
            optimized,
            [h, backend.as_real(no, "double", self.device), *batches],
            [like_w, like_rates, like_feasible],
        )
        return w, rates, feasible

    def _optimize(self, h: NDArray[Any], no: NDArray[Any]) -> list[NDArray[Any]]:
        noise = noise_per_item(no, len(h), len(self.demand.users))
        rx_antennas = h.shape[3] if h.ndim == 5 else None
        designs = optimize_batch(
            self.demand, h, no=float(no) if no.ndim == 0 else noise, rx_antennas=rx_antennas, **self._options
        )
        streams = [checked_streams(self._streams, rx_antennas, h.shape[-1])] if rx_antennas else []
        w = np.zeros((len(h), len(self.layers), h.shape[2], h.shape[-1], *streams), dtype=complex)
        for beams, design in zip(w, designs, strict=True):
            if design is not None:
                beams[[self.layers.index(layer) for layer in design.layers]] = design.w
        self.designs = designs
        # From the local list, because a graph may run two calls at once.
        return [w, self._rates_of(designs), np.array([design is not None for design in designs])]

    def _rates_of(self, designs: list[Design | None]) -> Real:
        rates = np.zeros((len(designs), len(self.demand.units)))
        for row, design in zip(rates, designs, strict=True):
            if design is not None:
                row[:] = per_unit(self.demand, design.rates)
        return rates


def _check_batch(name: str, size: int | None, size_of_h: int | None) -> None:
    if size is not None and size_of_h is not None and size != size_of_h:
        raise ValueError(
            f"{name} has a batch of {size}, but h has {size_of_h}: draw a channel for each item. "
            "A model such as UMi takes its batch size from the topology that was set"
        )


def _chain_layers(demand: Demand, clusters: Clusters) -> tuple[Group, ...]:
    """Each unit with any other users of its clusters. None of them if they are too many."""
    layers: set[Group] = set()
    for unit in demand.units:
        others = [user for cluster in clusters if cluster & unit for user in cluster - unit]
        if 2 ** len(others) > MAX_LAYERS:
            return ()
        layers.update(
            unit.union(some) for size in range(len(others) + 1) for some in combinations(others, size)
        )
    return demand.ordered(layers) if len(layers) <= MAX_LAYERS else ()


def _possible_layers(request: Request, num_subcarriers: int) -> tuple[Group, ...]:
    """Every layer that a design for this request can have."""
    demand = request.demand
    size = problem_size(
        demand,
        scheme=request.scheme,
        decoding=request.decoding,
        num_subcarriers=num_subcarriers,
        num_antennas=1,
        layers=request.layers,
        max_layers=request.max_layers,
        clusters=request.named_clusters,
    )
    # The first shared layer is always that of all users; the channel chooses from the second on.
    is_chosen = request.max_layers is not None and request.max_layers > len(demand.units) + 1
    if not request.kind.has_chosen_layers and not is_chosen:
        return size.layers
    if request.kind.is_chained and request.kind.clusters:
        if layers := _chain_layers(demand, request.kind.clusters):
            return layers
    elif not has_too_many_groups(demand):
        layers = general(demand).layers
        if len(layers) <= MAX_LAYERS:
            return layers
    cause = "max_layers" if is_chosen else f'scheme="{request.scheme}"'
    raise ValueError(
        f"with {cause} the channel decides the layers, and a stream for each possible one would make more "
        f'than {MAX_LAYERS}. Use scheme="grs" with a fixed list in layers=, or call optimize_batch'
    )
