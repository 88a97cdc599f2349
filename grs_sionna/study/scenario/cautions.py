"""What a valid scenario probably does not mean: keys without effect, unlike points, half an array."""

from collections.abc import Mapping, Sequence
from typing import Any

from grs_sionna.link.config import LinkConfig
from grs_sionna.study.scenario.beam_files import open_beams
from grs_sionna.study.scenario.plan import Study, value_text
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.sources import open_file
from grs_sionna.study.scenario.tables.file_section import FileChannel
from grs_sionna.study.scenario.tables.sections import Curve
from grs_sionna.study.scenario.tables.sionna_sections import UrbanChannel

_NOT_RESULTS = ("scheme", "curve")


def cautions(study: Study) -> list[str]:
    """The warnings that need no run."""
    idle = [f"the sweep of {key} changes no curve's result, {_why(study, key)}" for key in _idle(study)]
    found: dict[str | None, None] = {}
    for scenario in (point.scenario for point in study.points):
        if isinstance(scenario.channel, FileChannel):
            found[open_file(scenario.channel, scenario.system).caution] = None
        if trace := scenario.viewports and scenario.viewports.head_trace():
            found |= dict.fromkeys(trace.cautions)
        found |= {open_beams(curve.beams).caution: None for curve in scenario.all_curves if curve.beams}
    of_drops = _unlike_drops(study) + _turns_of_strangers(study)
    return idle + _unused_keys(study) + of_drops + [caution for caution in found if caution]


def cautions_after(study: Study, rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The further swept keys that turned out to change nothing. `rows` are those of `results.csv`."""
    if not study.swept or any(row.get("failed") or row.get("outage") == 1 for row in rows):
        return []
    per_point, left_out = len(study.first.all_curves), {*study.swept, "sweep.slots", *_NOT_RESULTS}
    results = [repr([value for name, value in row.items() if name not in left_out]) for row in rows]
    by_point = [results[start : start + per_point] for start in range(0, len(results), per_point)]
    known = _idle(study)
    return [
        f"the sweep of {key} changed no curve's result"
        for key in _without_effect(study, by_point)
        if key not in known
    ]


def _unused_keys(study: Study) -> list[str]:
    """Keys that are set, but need another that no point has. Swept ones have a warning of their own."""
    links = [point.scenario.link for point in study.points if point.scenario.link]
    curves = [curve for point in study.points for curve in point.scenario.all_curves]
    lacking = {}
    if not any(link.standard == "nr" for link in links):
        lacking["link.mcs_table"] = 'standard = "nr"'
    if not any(link.standard == "nr" and link.pilots for link in links):
        lacking["link.dmrs_positions"] = 'standard = "nr" and pilots = true'
    if not any(curve.error_variance for curve in curves):
        lacking["optimizer.error_exponent"] = "an error_variance"
    if all(point.scenario.system.rx_antennas == 1 for point in study.points):
        lacking["channel.rx_correlation"] = "rx_antennas above 1"
    default, channels = LinkConfig(), [point.scenario.channel for point in study.points]
    is_set = {
        "link.mcs_table": any(link.mcs_table != default.mcs_table for link in links),
        "link.dmrs_positions": any(link.dmrs_positions != default.dmrs_positions for link in links),
        "optimizer.error_exponent": any(curve.error_exponent for curve in curves),
        "channel.rx_correlation": any(getattr(channel, "rx_correlation", 0) for channel in channels),
    }
    unused = [key for key in lacking if is_set[key] and key not in study.swept]
    return [f"{key} has no effect without {lacking[key]}" for key in unused]


def _unlike_drops(study: Study) -> list[str]:
    scenarios = [point.scenario for point in study.points]
    is_fair = any(scenario.link and curve.fair for scenario in scenarios for curve in scenario.all_curves)
    depends_on_drops = is_fair or any(scenario.random_requests for scenario in scenarios)
    if not depends_on_drops or len({scenario.has_drops for scenario in scenarios}) == 1:
        return []
    return [
        "only some sweep points have drops, for which random requests hold and over which a fair goodput is "
        "taken, so the points are not comparable. link.outer_loop = true or a table [scheduler] gives all of "
        "them drops"
    ]


def _turns_of_strangers(study: Study) -> list[str]:
    channels = [point.scenario.channel for point in study.points if point.scenario.scheduler]
    if not any(isinstance(channel, UrbanChannel) for channel in channels):
        return []
    return [
        "umi and uma place their users anew in each slot, so the mean rates of a drop mix near and far "
        "places. [mobility] keeps the users in place for a drop"
    ]


def _idle(study: Study) -> list[str]:
    return _without_effect(study, [_what_counts(point.scenario) for point in study.points])


def _without_effect(study: Study, outcomes: Sequence[Any]) -> list[str]:
    """The swept keys for which points that differ in nothing else always have the same outcome."""
    texts = [{key: value_text(value) for key, value in point.values.items()} for point in study.points]
    idle = []
    for key in study.swept:
        if len({values[key] for values in texts}) == 1:
            continue
        first: dict[tuple[str, ...], Any] = {}
        others = (tuple(text for name, text in values.items() if name != key) for values in texts)
        if all(first.setdefault(rest, one) == one for rest, one in zip(others, outcomes, strict=True)):
            idle.append(key)
    return idle


def _why(study: Study, key: str) -> str:
    table, _, name = key.partition(".")
    first = study.first
    if (
        table == "optimizer"
        and not first.schemes
        and all(name in one.model_fields_set for one in first.curves)
    ):
        return f"since every curve sets its own {name}"
    return "since no curve uses it with these settings"


def _what_counts(scenario: Scenario) -> Any:
    """A point's settings, less those that are known not to reach a result."""
    tables = scenario.model_dump(exclude={"optimizer", "curves", "weights", "min_rates"})
    curves = scenario.all_curves
    if all(curve.is_bound for curve in curves):
        del tables["link"], tables["system"]["power_per_antenna"]
    elif link := scenario.link:
        unused = {
            "mcs_table": link.standard != "nr",
            "dmrs_positions": link.standard != "nr" or not link.pilots,
            "fading_slots": scenario.fading_slots == 1 or not any(curve.statistical for curve in curves),
        }
        tables["link"] = {name: value for name, value in tables["link"].items() if not unused.get(name)}
    if scenario.clock and not scenario.clock.mobility.moves and not isinstance(scenario.channel, FileChannel):
        del tables["mobility"]["csi_delay_s"]
    demand = scenario.demand
    used = [_used(scenario, curve) for curve in curves]
    return tables, demand.users, dict(demand.weights), dict(demand.min_rates), used


def _used(scenario: Scenario, curve: Curve) -> dict[str, Any]:
    unused = {
        "error_exponent": not curve.error_variance,
        "num_samples": scenario.has_covariance if curve.statistical else not scenario.has_estimate(curve),
    }
    return {name: value for name, value in curve if not unused.get(name)}
