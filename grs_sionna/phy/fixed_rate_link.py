"""The link with a fixed payload, for error-rate curves over fading."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Real
from grs_sionna.link.frame.payloads import payload_bits, with_rates
from grs_sionna.link.reports.batch_report import unit_bits
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Tensor
from grs_sionna.phy.adaptive_link import AdaptiveLink
from grs_sionna.phy.grid import Grid
from grs_sionna.splitting.demand import Demand


class FixedRateLink(AdaptiveLink):
    """Sends the same payload for each message unit in every slot, and fits Sionna's `sim_ber` and `PlotBER`.

    For each batch item it draws a channel, and chooses the beams, the split and the modulation that are most
    likely to deliver all payloads. It sends however weak the channel is. A unit is lost unless all its bits
    reach all its users, and so are all units if no modulation can hold them.

    Args:
        demand, channel, resource_grid: as for `AdaptiveLink`. The demand's weights play no part.
        rate: in bit/s/Hz: one number for each message unit, or unit -> its rate. A unit's payload is its rate
            times the grid's symbols and effective subcarriers.
        options: those of `AdaptiveLink`, apart from `objective`, `fairness`, `mcs`, HARQ and the outer loop.

    Inputs:
        batch_size: the number of slots.
        ebno_db: the transmitted energy per payload bit over the noise power; see `ebnodb2no`.

    Output:
        b, b_hat: `[batch, units, bits]`, so that a block is a unit's payload. A bit of `b_hat` is wrong if
            one of the unit's users has it wrong. Shorter payloads are repeated to the length of the longest.

    Attributes:
        payloads: message unit -> its bits in a slot.

    >>> import numpy as np
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> link = grs.phy.FixedRateLink(demand, h, ResourceGrid(14, 12, 30e3), rate=1.5)
    >>> b, b_hat = link(batch_size=1, ebno_db=10.0)
    >>> tuple(b.shape), np.array_equal(b, b_hat)
    ((1, 1, 252), True)
    """

    def __init__(
        self,
        demand: Demand,
        channel: Any,
        resource_grid: Grid,
        rate: float | Mapping[Any, float],
        **options: Any,
    ) -> None:
        if not isinstance(demand, Demand):
            raise ValueError(f"demand must be a Demand, got {type(demand).__name__}")
        for name, only in (("objective", "max-min"), ("fairness", "slot")):
            if options.setdefault(name, only) != only:
                raise ValueError(f"a fixed rate serves every unit in every slot, so {name} must be {only!r}")
        demand, largest = with_rates(demand, rate)
        super().__init__(demand, channel, resource_grid, **options)
        self._config = replace(self._config, rate=largest)
        sizes = payload_bits(demand, self._config, int(resource_grid.num_effective_subcarriers)).tolist()
        self.payloads = dict(zip(demand.units, sizes, strict=True))

    def ebnodb2no(self, ebno_db: ArrayLike) -> Real:
        """The noise power on a subcarrier, for `run`.

        Eb is the power times the grid's symbols, over the payloads of all units. It counts NR's pilots, but
        no cyclic prefix, and no pilots on top of the slot, whose number changes with the layers.
        """
        energy = self._power * self._config.symbols
        ebno = 10 ** (np.asarray(backend.to_numpy(ebno_db), dtype=float) / 10)
        return np.asarray(energy / sum(self.payloads.values()) / ebno)

    def call(self, batch_size: int, ebno_db: ArrayLike) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        report = self.run(self.ebnodb2no(ebno_db), backend.to_numpy(batch_size).item())
        longest = max(self.payloads.values())
        bits = [
            [[np.resize(one, longest) for one in pair] for pair in unit_bits(item)]
            for item in report.items
            if item
        ]
        b, b_hat = (
            backend.as_real(one, self.precision, self.device) for one in np.moveaxis(np.array(bits), 2, 0)
        )
        return b, b_hat
