"""What a reader of a study's results must know before trusting them."""

from collections import Counter
from collections.abc import Callable

from grs_sionna.splitting.schemes import SCHEMES, Scheme
from grs_sionna.study.results.tally import Summary
from grs_sionna.study.scenario.plan import listed, point_text

_MAX_CAPPED_POINTS = 4
_NOTABLY_CAPPED = 0.1
_NOTABLY_UNFINISHED = 0.05
_NO_RATE = 1e-4
"""The share of the largest mean rate under which a unit counts as not served."""
_NOTABLE_LEAD = 1.1
_MET = 0.98


def troubles(summaries: list[Summary]) -> list[str]:
    """A line for each thing that a reader of the results must know."""
    lines = _unserved_units(summaries) + _capped_curves(summaries) + _cannot_take_turns(summaries)
    if labels := _labels(summaries, _misses_a_mean_minimum):
        lines.append(f"The mean rates of {labels} miss a minimum rate. See units.csv.")
    if labels := _labels(summaries, lambda one: one.curve.fair and one.row["objective"] == 0):
        lines.append(
            f"The fair objective is 0 for {labels}, since some message unit gets no rate in any slot. "
            "ofdma needs a subcarrier or bundle for each unit."
        )
    if labels := _labels(summaries, lambda one: (one.row.get("unfinished") or 0) >= _NOTABLY_UNFINISHED):
        lines.append(
            f"Many blocks of {labels} were still on their way when their drop ended, so the residual error "
            "rate and the delay are too low. See the column unfinished, and use longer drops."
        )
    for one in summaries:
        if one.solver_failures:
            where = ", ".join(filter(None, [one.curve.label, point_text(one.point.values)]))
            which = "The design" if one.curve.statistical else f"The designs of {one.solver_failures} slots"
            lines.append(f"{where}: a convex subproblem failed. {which} stopped early, with valid rates.")
    problems = sum((one.problems for one in summaries), Counter[str]())
    if problems:
        lines.append(
            f"{problems.total()} slots failed and are left out of the means. failures.csv lists them, "
            "and the same command tries them again."
        )
    return lines + [f"  {times} x {reason}" for reason, times in problems.most_common(3)]


def _labels(summaries: list[Summary], applies: Callable[[Summary], bool]) -> str:
    """The curves to which it applies at some point."""
    return ", ".join(dict.fromkeys(str(one.curve.label) for one in summaries if applies(one)))


def _unserved_units(summaries: list[Summary]) -> list[str]:
    """One line on the units that have weight and get nothing. Curves that leave out the same ones join."""
    found: dict[str, list[list[str]]] = {}
    for one in summaries:
        found.setdefault(str(one.curve.label), []).append(_unserved(one))
    curves: dict[str, list[str]] = {}
    for label, points in found.items():
        if names := list(dict.fromkeys(name for names in points for name in names)):
            where = f" at {sum(map(bool, points))} of {len(points)} points" if len(points) > 1 else ""
            curves.setdefault(listed(names) + where, []).append(label)
    cases = "; ".join(f"{units} in {', '.join(labels)}" for units, labels in curves.items())
    advice = 'To serve every unit, set [min_rates], or the objective "max-min" or "proportional-fair".'
    return [f"The weighted sum gives some message units nothing: {cases}. {advice}"] if cases else []


def _unserved(one: Summary) -> list[str]:
    if one.curve.fair or one.curve.is_bound or not one.row["objective"]:
        return []
    if one.point.scenario.random_requests or one.point.scenario.region:
        return []  # No unit is always there, or the weights are meant to leave one out.
    demand, least = one.point.scenario.demand, _NO_RATE * max(row["rate"] for row in one.units)
    return [
        row["unit"]
        for unit, row in zip(demand.units, one.units, strict=True)
        if demand.weights[unit] and not demand.min_rates[unit] and row["rate"] < least
    ]


def _capped_curves(summaries: list[Summary]) -> list[str]:
    """A line for each curve that the top of the link's rates holds down, with its worst points first."""
    places: dict[tuple[str | None, str], list[str]] = {}
    for one in sorted(summaries, key=lambda one: -(one.row.get("capped") or 0)):
        if (share := one.row.get("capped") or 0) >= _NOTABLY_CAPPED:
            where = f" at {point_text(one.point.values)}" if one.point.values else ""
            link, limit = one.point.scenario.link, "the largest constellation, 1024-QAM"
            if link and link.standard == "nr":
                limit = f"the last MCS of table {link.mcs_table}"
            places.setdefault((one.curve.label, limit), []).append(f"{share:.0%} of its payload{where}")
    lines = []
    for (label, limit), found in places.items():
        more = ["more in the column capped of results.csv"] if found[_MAX_CAPPED_POINTS:] else []
        shares = "; ".join(found[:_MAX_CAPPED_POINTS] + more)
        lines.append(
            f"{label} is held down by {limit} ({shares}). A gap that this opens is no gain of splitting."
        )
    return lines


def _cannot_take_turns(summaries: list[Summary]) -> list[str]:
    """Schemes without splitting that must serve more units at once than they can keep apart, and trail."""
    best: dict[tuple[int, str], float] = {}
    for one in summaries:
        if one.curve.scheme in SCHEMES and not one.curve.takes_turns:
            key = id(one.point), one.curve.objective
            best[key] = max(best.get(key, 0.0), one.row["objective"] or 0.0)
    with_turns = {one.curve.scheme for one in summaries if one.curve.takes_turns}

    def is_held_down(one: Summary) -> bool:
        curve, scenario, scheme = one.curve, one.point.scenario, SCHEMES.get(one.curve.scheme)
        if scenario.has_fixed_rate:  # Its units cannot wait.
            return False
        if scheme is None or scheme.splits or curve.scheme in with_turns or curve.statistical:
            return False
        is_fair = curve.fair or bool(scenario.min_rates)
        trails = _NOTABLE_LEAD * (one.row["objective"] or 0.0) < best[id(one.point), curve.objective]
        return is_fair and trails and _is_crowded(one, scheme.on(scenario.clusters(curve)))

    if not (labels := _labels(summaries, is_held_down)):
        return []
    return [
        f"Fairness in each slot holds {labels} down: every slot must serve more message units than beams or "
        "subcarriers can keep apart. A base station would let them take turns, so compare with "
        'fairness = "long-term" before you credit the gap to splitting.'
    ]


def _is_crowded(one: Summary, scheme: Scheme) -> bool:
    """Chains of NOMA can serve all at once, and on a wide band units take turns in frequency."""
    system, demand = one.point.scenario.system, one.point.scenario.demand
    bundles, served = -(-system.subcarriers // one.curve.bundle), min(len(demand.users), len(demand.units))
    if scheme.is_orthogonal:
        return len(demand.units) > bundles
    has_chains = scheme.is_power_domain or scheme.is_chained
    return not has_chains and served > system.antennas and system.antennas * bundles < 2 * served


def _misses_a_mean_minimum(one: Summary) -> bool:
    """No slot is an outage where the minimums apply to the means."""
    demand = one.point.scenario.demand
    if not (one.curve.takes_turns and one.point.scenario.min_rates and one.row["slots"]):
        return False
    means = [row.get("goodput") if one.point.scenario.link else row["rate"] for row in one.units]
    return any(
        (mean or 0.0) < _MET * demand.min_rates[unit] for unit, mean in zip(demand.units, means, strict=True)
    )
