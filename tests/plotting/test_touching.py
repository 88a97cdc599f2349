import numpy as np

from grs_sionna.plotting.rate_region import hull, places_among
from grs_sionna.plotting.touching import nested_sizes

RISING = np.column_stack([range(5), range(5)])


def sizes(*curves):
    return [style["markersize"] for style in nested_sizes(curves)]


def test_coinciding_curves_nest_and_one_that_crosses_them_stays_plain():
    [plain] = sizes(RISING)
    first, crossing, second, third = sizes(RISING, RISING * [1, -1] + [0, 4], RISING + 0.01, RISING)
    assert first > second > third == crossing == plain


def test_many_coinciding_curves_differ_and_stay_small():
    found = sizes(*[RISING] * 12)
    assert len(set(found)) == 12
    assert max(found) < 3 * min(found)


def test_curves_without_results_stay_plain():
    assert sizes([], [[0, np.nan]], [[0, np.nan]]) == 3 * sizes([[1, 1]])


def test_the_ends_that_a_hull_adds_on_the_axes_get_no_marker():
    points = [(1.0, 3.0), (2.0, 1.0)]
    assert places_among(hull(points), points) == [1, 2]
