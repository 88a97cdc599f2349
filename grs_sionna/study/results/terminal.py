"""What the command line shows. People's labels are printed as they are, never read as markup."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Column, Table

from grs_sionna.splitting.schemes import SCHEMES
from grs_sionna.study.scenario.plan import Study, point_text, value_text
from grs_sionna.study.scenario.sizes import curve_size

if TYPE_CHECKING:
    from grs_sionna.study.results.summary import Row, Summary

_MAX_ROWS = 120
_MAX_NAMES = 16
_MAX_CAPPED_POINTS = 4
_NOTABLY_CAPPED = 0.1
_NOTABLY_UNFINISHED = 0.05
_NO_RATE = 1e-4
"""The share of the largest mean rate under which a unit counts as not served."""


def show_plan(study: Study) -> None:
    """The message units, each curve's problem and the sweep."""
    console, scenario, demand = _console(), study.first, study.first.demand
    console.print(study.title, style="bold")
    units = _table("Message unit", "Messages", numbers=["Weight", "Min. rate"])
    for unit in demand.units:
        messages = _listed([str(message) for message in demand.messages[unit]])
        units.add_row(
            f"{{{demand.name(unit)}}}", messages, f"{demand.weights[unit]:g}", f"{demand.min_rates[unit]:g}"
        )
    if largest := scenario.largest_demand:
        console.print(
            f"The requests are drawn anew in each {'drop' if scenario.has_drops else 'slot'}, with up to "
            f"{largest.num_units} message units. No draw exceeds the sizes of the curves. The first draw is:"
        )
    console.print(units)

    curves = _table("Curve", "Layers", numbers=["Count", "Parts", "Rows", "MiB"])
    for curve in scenario.all_curves:
        if curve.is_bound or curve.has_function:
            curves.add_row(curve.label, "none" if curve.is_bound else "by its function", *"----")
            continue
        size = curve_size(scenario, curve)
        names = _listed([f"{{{demand.name(layer)}}}" for layer in size.layers])
        numbers = (f"{number:,}" for number in (size.num_layers, size.num_parts, size.num_rows))
        if scenario.random_requests:
            names = "by the requests"
        elif curve.max_layers or (
            not curve.is_given and SCHEMES[curve.scheme].on(scenario.clusters(curve)).has_chosen_layers
        ):
            names = "by the channel"
        curves.add_row(curve.label, names, *numbers, f"{size.memory_bytes / 2**20:.1f}")
    console.print(curves)

    for key in study.swept:
        values = dict.fromkeys(value_text(point.values[key]) for point in study.points)
        console.print(f"Sweep of {key}: {_listed(list(values))}")
    system = scenario.system
    console.print(
        f"{'First point: ' if study.swept else ''}{len(demand.users)} users, {system.antennas} antennas, "
        f"{system.subcarriers} subcarriers, {scenario.channel.model} channel, {scenario.slots:,} slots, "
        f"{'with' if scenario.link else 'no'} coded link."
    )
    if ranges := scenario.channel.ranges:
        console.print(f"Drawn anew in each {'drop' if scenario.mobility else 'slot'}: {', '.join(ranges)}.")
    if scenario.has_drops:
        num_drops = -(-scenario.slots // scenario.slots_per_drop)
        console.print(
            f"The slots form {num_drops:,} drops of up to {scenario.slots_per_drop:,}, "
            "over which the confidence intervals are taken."
        )


def show_results(study: Study, summaries: list["Summary"]) -> None:
    """The main columns of `results.csv`."""
    cells: dict[str, Callable[[Row], str]] = {"Rate": lambda row: _interval(row, "objective")}
    net = any(one.has_overhead for one in summaries)
    fair = any(one.curve.fair for one in summaries)
    if fair:
        cells["Rate of means"] = lambda row: _number(row["objective_of_means"])
    if study.has_link:
        delivered = "throughput" if net else "goodput"
        cells[delivered.capitalize()] = lambda row: _interval(row, delivered)
        if fair:
            cells[f"{delivered.capitalize()} of means"] = lambda row: _number(row[f"{delivered}_of_means"])
        cells["BLER"] = lambda row: _error_rate(row, "bler")
    if any("residual_bler" in one.row for one in summaries):
        cells["Residual"] = lambda row: _error_rate(row, "residual_bler")
        cells["Delay"] = lambda row: _number(row["delay_slots"])
    if any(one.row["outage"] for one in summaries):
        cells["Outage"] = lambda row: _number(row["outage"])
    if any("link_outage" in one.row for one in summaries):
        cells["Link outage"] = lambda row: _number(row["link_outage"])
    if any(one.problems for one in summaries):
        cells["Failed"] = lambda row: str(row["failed"])
    console = _console()
    console.print(study.title, style="bold")
    console.print(_curve_table(study, summaries, cells))
    more = (
        f" {len(summaries) - _MAX_ROWS:,} more rows are in results.csv." if len(summaries) > _MAX_ROWS else ""
    )
    console.print(f"Rates are the objective in bit/s/Hz, with 95% confidence intervals.{more}")
    if fair:
        console.print(
            "\"Of means\" is the objective of the units' mean rates. The other columns average each slot's "
            "objective, which one unit without rate zeroes. In drops, the link's is that of each drop."
        )
    if net:
        console.print("Throughput is the goodput net of the time spent on pilots and the cyclic prefix.")
    if study.has_link:
        console.print("Error rates have their 95% interval in brackets, or its upper end if none was seen.")
    show_gains(study, summaries)


def show_gains(study: Study, summaries: list["Summary"]) -> None:
    """Each curve's gain over the baseline, if there is one."""
    if not summaries or "baseline" not in summaries[0].row:
        return
    cells: dict[str, Callable[[Row], str]] = {
        "Rate": lambda row: _gain(row, "gain", 3),
        "Rate, %": lambda row: _gain(row, "gain_percent", 1),
    }
    if study.has_link:
        delivered = "throughput" if any(one.has_overhead for one in summaries) else "goodput"
        cells[f"{delivered.capitalize()}, %"] = lambda row: _gain(row, f"{delivered}_gain_percent", 1)
    baseline, console = summaries[0].row["baseline"], _console()
    console.print(f"Gain over {baseline}, with paired 95% confidence intervals", style="bold")
    console.print(_curve_table(study, [one for one in summaries if one.curve.label != baseline], cells))


def _curve_table(study: Study, summaries: list["Summary"], cells: dict[str, Callable[["Row"], str]]) -> Table:
    table, point = _table(*study.swept, "Curve", numbers=list(cells)), None
    for one in summaries[:_MAX_ROWS]:
        first, point = one.point is not point, one.point
        if first:
            table.add_section()
        values = [value_text(value) if first else "" for value in one.point.values.values()]
        table.add_row(*values, one.curve.label, *(cell(one.row) for cell in cells.values()))
    return table


def troubles(summaries: list["Summary"]) -> list[str]:
    """A line for each thing that a reader of the results must know."""
    lines = _unserved_units(summaries) + _capped_curves(summaries)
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


def _labels(summaries: list["Summary"], applies: Callable[["Summary"], bool]) -> str:
    """The curves to which it applies at some point."""
    return ", ".join(dict.fromkeys(str(one.curve.label) for one in summaries if applies(one)))


def _unserved_units(summaries: list["Summary"]) -> list[str]:
    """One line on the units that have weight and get nothing. Curves that leave out the same ones join."""
    found: dict[str, list[list[str]]] = {}
    for one in summaries:
        found.setdefault(str(one.curve.label), []).append(_unserved(one))
    curves: dict[str, list[str]] = {}
    for label, points in found.items():
        if names := list(dict.fromkeys(name for names in points for name in names)):
            where = f" at {sum(map(bool, points))} of {len(points)} points" if len(points) > 1 else ""
            curves.setdefault(_listed(names) + where, []).append(label)
    cases = "; ".join(f"{units} in {', '.join(labels)}" for units, labels in curves.items())
    advice = 'To serve every unit, set [min_rates], or the objective "max-min" or "proportional-fair".'
    return [f"The weighted sum gives some message units nothing: {cases}. {advice}"] if cases else []


def _unserved(one: "Summary") -> list[str]:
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


def _capped_curves(summaries: list["Summary"]) -> list[str]:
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


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """A function that takes (done, total). It moves a bar in a terminal, and logs each tenth elsewhere."""
    from rich import progress

    console, tenths = _console(stderr=True), set()
    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
    with progress.Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:

        def update(done: int, total: int) -> None:
            if not bar.task_ids:
                bar.add_task("", completed=done, total=total)
                if done:
                    console.print(f"Going on from earlier work: {done:,} of {total:,} designs are done.")
            elif not console.is_terminal and 10 * done // total not in tenths:
                tenths.add(10 * done // total)
                console.print(f"{done:,} of {total:,} designs")
            bar.update(bar.task_ids[0], completed=done)

        yield update


def _console(*, stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 160
    return console


def _table(*texts: str, numbers: list[str]) -> Table:
    columns = [Column(name, overflow="fold") for name in texts]
    columns += [Column(name, justify="right", no_wrap=True) for name in numbers]
    return Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False)


def _listed(names: list[str]) -> str:
    return " ".join(names[:_MAX_NAMES]) + (
        f" and {len(names) - _MAX_NAMES} more" if names[_MAX_NAMES:] else ""
    )


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.2e}" if 0 < value < 1e-3 else f"{value:.3f}"


def _interval(row: "Row", column: str) -> str:
    half_width = row[f"{column}_ci95"]
    return _number(row[column]) + (f" ± {_number(half_width)}" if half_width else "")


def _error_rate(row: "Row", column: str) -> str:
    value, low, high = row[column], row[f"{column}_low"], row[f"{column}_high"]
    if value is None:
        return "-"
    return f"{value:.2g} [{low:.2g}, {high:.2g}]" if value else f"0 [< {high:.2g}]"


def _gain(row: "Row", column: str, decimals: int) -> str:
    value, half_width = row[column], row[f"{column}_ci95"]
    if value is None:
        return "-"
    return f"{value:+z.{decimals}f}" + ("" if half_width is None else f" ± {half_width:.{decimals}f}")
