import pytest

from tests import drop_cross
from tests.link_cross import OPTIONS, TARGET_BLER, Case, run

pytestmark = pytest.mark.slow

CASES = [Case(seed) for seed in (6, 7, 8, 9, 10, 11, 13, 22, 27, 30, 31)] + [Case(31, 2), Case(9, 2)]


def test_the_cases_hold_every_option_and_number_of_users():
    assert {(case.pilots, case.knowledge) for case in CASES} == set(OPTIONS)
    assert {case.num_users for case in CASES} == set(range(1, 7))


@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_scheme_keeps_its_error_rate_and_none_is_ahead_of_grs(case):
    outcomes = run(case, num_frames=30)
    assert outcomes["grs"].blocks.sent > 0
    assert [name for name, one in outcomes.items() if one.is_surely_over(3 * TARGET_BLER)] == []
    assert [name for name, one in outcomes.items() if outcomes["grs"].is_surely_behind(one)] == []


@pytest.mark.parametrize(
    "case",
    [*map(drop_cross.Moving, (0, 1, 3, 8)), *map(drop_cross.NearAndFar, (0, 3)), drop_cross.Moving(3, 2)],
    ids=str,
)
def test_hard_cases_keep_their_error_rate_and_gain_from_a_higher_snr(case):
    low, high = (
        drop_cross.run(case, snr_db, num_parts=3, num_frames=12, schemes=("1l-rs", "noma", "noma-sic"))
        for snr_db in (20, 40)
    )
    for scheme, one in high.items():
        assert one.blocks.sent > 0
        assert not one.is_surely_over(2 * case.config.target_bler)
        assert not drop_cross.falls(low[scheme], one)
