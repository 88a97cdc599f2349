"""Fixed payloads. The link holds them as the largest rate, and the units' weights as their shares of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from grs_sionna._arrays import Index, number
from grs_sionna.link.config import LinkConfig
from grs_sionna.splitting.demand import Demand
from grs_sionna.splitting.objectives import per_unit


def with_rates(demand: Demand, rate: float | Mapping[Any, float]) -> tuple[Demand, float]:
    """The demand whose max-min objective is the rate that the largest unit can have, and that unit's rate."""
    if any(demand.min_rates.values()):
        raise ValueError("rate fixes every unit's payload, so it cannot go with min_rates")
    if not isinstance(rate, Mapping):
        return Demand(demand.requests), number("rate", rate)
    try:
        rates = Demand(demand.requests, min_rates=rate).min_rates
    except ValueError as error:
        raise ValueError(str(error).replace("min_rates", "rate")) from None
    if missing := [f"({demand.name(unit)})" for unit in demand.units if not rates[unit]]:
        raise ValueError(f"rate must be positive for every message unit, but is not for {', '.join(missing)}")
    largest = max(rates.values())
    return Demand(demand.requests, {unit: one / largest for unit, one in rates.items()}), largest


def payload_bits(demand: Demand, config: LinkConfig, num_subcarriers: int, num_slots: int = 1) -> Index:
    """Each unit's bits in a frame. NR's pilots count among its symbols, so that all schemes carry alike."""
    assert config.rate is not None
    bits = config.rate * per_unit(demand, demand.weights) * num_subcarriers * config.symbols * num_slots
    return np.maximum(np.round(bits), 1).astype(np.int64)
