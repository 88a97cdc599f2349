"""Hierarchical splitting and clustered NOMA, with named clusters and with found ones."""

from functools import partial
from itertools import combinations, permutations, product

import numpy as np
import pytest
from scipy.optimize import minimize

import grs_sionna as grs
from grs_sionna.fading import draw_channels, one_ring
from grs_sionna.splitting.clusters import cuts
from grs_sionna.splitting.schemes import SCHEMES
from tests.plain import OBJECTIVES, assert_achievable, rayleigh, unicast_requests

FOUR = grs.Demand(unicast_requests(4))
PAIRS = [[1, 3], [2, 4]]
IN_PAIRS = draw_channels(one_ring(4, [-30, 30, -30, 30], 3, gain_db=[0, 0, -10, -10]), 2, rng=0)
solve = partial(grs.optimize, power=2, no=0.005, decoding="sic", objective="max-min")


def partitions(users):
    if not users:
        yield []
        return
    for rest in partitions(users[1:]):
        yield [[users[0]], *rest]
        for i, cluster in enumerate(rest):
            yield [*rest[:i], [users[0], *cluster], *rest[i + 1 :]]


def in_use(design):
    return {layer for layer, rate in zip(design.layers, design.layer_rates, strict=True) if rate}


def max_min_of_chains(h, no, chains, rng):
    """By SLSQP, on one subcarrier. In a chain, each user decodes the beams of those before it."""

    def slacks(x):
        w = (x[1:].view(complex) / np.linalg.norm(x[1:])).reshape(h.shape)
        heard, found = np.abs(h @ w.T) ** 2, []
        for chain in chains:
            for turn, owner in enumerate(chain):
                for k in chain[turn:]:
                    noise = no + heard[k].sum() - heard[k, list(chain[: turn + 1])].sum()
                    found.append(np.log2(1 + heard[k, owner] / noise) - x[0])
        return np.array(found)

    start = np.append(0.0, rng.standard_normal(2 * h.size))
    x = minimize(lambda x: -x[0], start, constraints={"type": "ineq", "fun": slacks}, method="SLSQP").x
    return x[0] + slacks(x).min()


def test_only_the_schemes_with_a_shared_layer_split():
    assert [name for name, scheme in SCHEMES.items() if scheme.splits] == ["grs", "hrs", "1l-rs"]


def test_the_widest_gap_parts_the_users_who_are_unlike():
    similarity = np.full((5, 5), 0.01)
    for (a, b), value in {(0, 3): 0.9, (0, 4): 0.7, (3, 4): 0.5, (1, 2): 0.5}.items():
        similarity[a, b] = similarity[b, a] = value
    best = cuts(grs.Demand(unicast_requests(5)), similarity)[0]
    assert (best.clusters, best.gap) == (({2, 3}, {1, 4, 5}), pytest.approx(50))


@pytest.mark.slow
def test_named_clusters_are_the_layers_that_grs_can_be_given():
    design = solve(FOUR, IN_PAIRS, scheme="hrs", clusters=iter(PAIRS))
    listed = solve(FOUR, IN_PAIRS, layers=[*PAIRS, [1, 2, 3, 4]])
    assert design.clusters == ({1, 3}, {2, 4})
    assert (design.layers, design.objective) == (listed.layers, pytest.approx(listed.objective))
    assert design.objective > 1.05 * solve(FOUR, IN_PAIRS, scheme="1l-rs").objective


@pytest.mark.parametrize("options", [{"scheme": "hrs"}, {"max_layers": 9}])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_clusters_are_found_wherever_their_users_stand_in_the_list(seed, options):
    azimuths = np.random.default_rng(seed).permutation([-40, -40, -40, 40, 40, 40])
    clusters = [frozenset(np.flatnonzero(azimuths == side) + 1) for side in (-40, 40)]
    demand, h = grs.Demand(unicast_requests(6)), draw_channels(one_ring(6, azimuths, 4), 2, rng=seed)
    design = solve(demand, h, **options)
    assert set(clusters) <= in_use(design)
    assert design.objective >= 0.99 * solve(demand, h, scheme="hrs", clusters=clusters).objective
    assert_achievable(design, h)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_user_cancels_only_a_chain_of_its_own_cluster(objective):
    demand = grs.Demand(FOUR.requests, {3: 3, 4: 3})
    design = solve(demand, IN_PAIRS, scheme="noma-clustered", clusters=PAIRS, objective=objective)
    assert_achievable(design, IN_PAIRS)
    assert {frozenset(pair) for pair in PAIRS} & in_use(design)
    for is_live in design.w.any(axis=2).T:
        live = [design.layers[g] for g in np.flatnonzero(is_live)]
        assert all(any(layer <= set(pair) for pair in PAIRS) for layer in live)
        assert all(a < b or b < a or not a & b for a, b in combinations(live, 2))


@pytest.mark.parametrize(("clusters", "same"), [([[1], [2], [3], [4]], "noma"), ([[1, 2, 3, 4]], "noma-sic")])
def test_the_extreme_clusters_are_the_older_baselines(clusters, same):
    design = solve(FOUR, IN_PAIRS, scheme="noma-clustered", clusters=clusters)
    assert design.objective == solve(FOUR, IN_PAIRS, scheme=same).objective


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_clustered_noma_reaches_a_plain_search_over_all_chains(seed):
    h, rng = (
        draw_channels(one_ring(2, [-30, 30, -28], 2, gain_db=[0, -5, -8]), 1, rng=seed),
        np.random.default_rng(0),
    )
    best = max(
        max_min_of_chains(h[:, 0], 0.01, chains, rng)
        for partition in partitions([0, 1, 2])
        for chains in product(*map(permutations, partition))
    )
    found = {
        scheme: solve(grs.Demand(unicast_requests(3)), h, power=1, no=0.01, scheme=scheme).objective
        for scheme in ("noma-clustered", "noma", "noma-sic")
    }
    assert found["noma-clustered"] == pytest.approx(best, rel=0.01)
    assert best > 1.02 * max(found["noma"], found["noma-sic"])


@pytest.mark.slow
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_found_clusters_match_the_best_named_ones(objective):
    demand = grs.Demand({1: [1, 5], 2: [2], 3: [3], 4: [4, 5]}, {3: 2, 4: 2})
    value = partial(solve, demand, IN_PAIRS, scheme="noma-clustered", objective=objective)
    best = max(value(clusters=partition).objective for partition in partitions([1, 2, 3, 4]))
    assert value().objective >= 0.99 * best


@pytest.mark.parametrize("scheme", ["hrs", "noma-clustered"])
def test_grs_with_named_clusters_is_never_below_the_scheme_on_them(scheme):
    options = {"clusters": [[1, 2], [3, 4]], "num_starts": 1}
    poorer = solve(FOUR, IN_PAIRS, scheme=scheme, **options)
    assert solve(FOUR, IN_PAIRS, max_layers=7, **options).objective >= poorer.objective * (1 - 1e-9)


@pytest.mark.parametrize("scheme", ["hrs", "noma-clustered"])
@pytest.mark.slow
def test_clusters_are_found_from_a_covariance(scheme):
    covariance = one_ring(4, [-30, 30, -30, 30], 1, gain_db=[0, 0, -10, -10])
    options = {"power": 1, "no": 0.005, "objective": "max-min", "decoding": "sic", "tolerance": 0.01}
    design = grs.optimize_ergodic(FOUR, covariance, scheme=scheme, num_subcarriers=1, **options)
    assert {frozenset(pair) for pair in PAIRS} <= in_use(design)


@pytest.mark.parametrize("scheme", ["hrs", "noma-clustered"])
@pytest.mark.slow
def test_clusters_are_found_for_users_with_two_antennas(scheme):
    h = IN_PAIRS[:, :1, None] * rayleigh(1, 4, 1, 2, 1) + 0.01 * rayleigh(2, 4, 1, 2, 4)
    design = solve(FOUR, h, scheme=scheme, rx_antennas=2, tolerance=0.01)
    assert {frozenset(pair) for pair in PAIRS} <= in_use(design)
    assert_achievable(design, h)


def test_a_stored_design_keeps_its_clusters(tmp_path):
    grs.save_design(solve(FOUR, IN_PAIRS, scheme="hrs", clusters=PAIRS), tmp_path / "design.npz")
    assert grs.load_design(tmp_path / "design.npz").clusters == ({1, 3}, {2, 4})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": "12"}, "a list of groups"),
        ({"clusters": [1, 2, 3, 4]}, r"for one cluster write \[\[1, 2, 3, 4\]\]"),
        ({"clusters": [[1, 2], [2, 3, 4]]}, "user 2 in 2 clusters"),
        ({"clusters": [[1, 2], [3]]}, "leaves out user 4"),
        ({"clusters": [[1, 2], [3, 4, 5]]}, "clusters.*5"),
        ({"clusters": PAIRS, "scheme": "noma"}, "clusters apply to .* got scheme='noma'"),
    ],
)
def test_bad_clusters_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve(FOUR, IN_PAIRS, **({"scheme": "hrs"} | options))
