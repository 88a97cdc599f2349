"""A bad option of the link is refused when it is given, in the same words everywhere."""

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.link.config import OF_ADAPTATION, LinkConfig
from grs_sionna.study.scenario.reader import load_study
from tests.phy.common import band
from tests.study.samples import write

DEMAND = grs.Demand({1: [1]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standard": "lte"}, "standard must be one of 'free', 'nr', got 'lte'"),
        ({"target_bler": 7.5}, "target_bler must be from 0.001 to 0.5"),
        ({"receiver": "ml"}, "receiver must be one of"),
        ({"pilots": "perhaps"}, "pilots must be true or false"),
        ({"mcs_table": 5}, "mcs_table must be from 1 to 4"),
        ({"mcs": 3}, 'mcs needs standard="nr"'),
        ({"mcs": 28, "standard": "nr"}, "from 0 to 27 in table 2"),
        ({"mcs": 2, "standard": "nr", "outer_loop": True}, "cannot go with a fixed mcs"),
        ({"dmrs_positions": 0}, "dmrs_positions must be an integer of at least 1"),
        ({"max_transmissions": 1.5}, "max_transmissions must be an integer"),
        ({"symbols": 15, "standard": "nr"}, "at most 14 symbols"),
        ({"symbols": 2, "standard": "nr", "pilots": True}, "no room for data"),
    ],
)
def test_python_and_scenarios_refuse_it_with_one_message(tmp_path, options, message):
    own, symbols = {name: options[name] for name in options.keys() - {"symbols"}}, options.get("symbols", 14)
    with pytest.raises(ValueError, match=message) as in_python:
        phy.AdaptiveLink(DEMAND, None, band(symbols, 12, 30e3), **own)
    with pytest.raises(ValueError, match=r"link\.\w+: ") as in_scenario:
        load_study(write(tmp_path), {"link": options})
    assert str(in_scenario.value).endswith(f": {in_python.value}")
    if own.keys() <= set(OF_ADAPTATION):
        with pytest.raises(ValueError, match=message):
            phy.design_for_link(
                lambda **_: pytest.fail("it optimised"), np.ones((1, 12, 1)), num_symbols=symbols, **own
            )


def test_four_symbols_have_room_for_two_dmrs_positions_everywhere(tmp_path):
    link = {"standard": "nr", "pilots": True, "symbols": 4}
    changes = {"link": link, "system.subcarriers": 12, "optimizer.bundle": 12, "channel.delay_spread_s": 0}
    assert load_study(write(tmp_path), changes).first.link.config == LinkConfig(**link)


@pytest.mark.parametrize("width", [11, 12])
@pytest.mark.parametrize(
    ("guards", "dc_null"), [((0, 0), False), ((0, 0), True), ((3, 2), True), ((1, 4), False)]
)
def test_the_bins_are_those_of_sionnas_grid(width, guards, dc_null):
    expected = list(band(1, width, 30e3, guards, dc_null).effective_subcarrier_ind)
    assert LinkConfig(guard_carriers=guards, dc_null=dc_null).bins(width).tolist() == expected
