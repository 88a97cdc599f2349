"""What the command line shows. People's labels are printed as they are, never read as markup."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Column, Table

from grs_sionna.splitting.schemes import SCHEMES
from grs_sionna.study.scenario.plan import Study, listed, value_text
from grs_sionna.study.scenario.sizes import curve_size

if TYPE_CHECKING:
    from grs_sionna.study.results.summary import Row, Summary

_MAX_ROWS = 120
_USEFUL_LIMIT = 0.3
"""An error rate's interval that reaches higher says nothing, unless the target is clearly missed."""


def show_plan(study: Study) -> None:
    """The message units, each curve's problem and the sweep."""
    console, scenario, demand = _console(), study.first, study.first.demand_in(0)
    console.print(study.title, style="bold")
    units = _table("Message unit", "Messages", numbers=["Weight", "Min. rate"])
    for unit in demand.units:
        messages = listed([str(message) for message in demand.messages[unit]])
        units.add_row(
            f"{{{demand.name(unit)}}}", messages, f"{demand.weights[unit]:g}", f"{demand.min_rates[unit]:g}"
        )
    if trace := scenario.viewports and scenario.viewports.head_trace():
        console.print(
            f"{trace.name} has {trace.num_viewers:,} viewers, up to {trace.most_at_once:,} at once."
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
        names = listed([f"{{{demand.name(layer)}}}" for layer in size.layers])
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
        console.print(f"Sweep of {key}: {listed(list(values))}")
    system = scenario.system
    at_users = f" with {system.rx_antennas} antennas each" * (system.rx_antennas > 1)
    console.print(
        f"{'First point: ' if study.swept else ''}{len(demand.users)} users{at_users}, "
        f"{system.antennas} antennas, {system.subcarriers} subcarriers, {scenario.channel.model} channel, "
        f"{scenario.slots:,} slots, {'with' if scenario.link else 'no'} coded link."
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
    delivered = "throughput" if net else "goodput"
    of_means = [
        name for name in ("objective", delivered) if any(_means_differ(one, name) for one in summaries)
    ]
    shows_errors = any(map(_errors_say_something, summaries))
    if "objective" in of_means:
        cells["Rate of means"] = lambda row: _number(row["objective_of_means"])
    if study.has_link:
        cells[delivered.capitalize()] = lambda row: _interval(row, delivered)
        if delivered in of_means:
            cells[f"{delivered.capitalize()} of means"] = lambda row: _number(row[f"{delivered}_of_means"])
    if shows_errors:
        cells["BLER"] = lambda row: _error_rate(row, "bler")
    if any("ber" in one.row for one in summaries):
        cells = {"BLER": cells["BLER"]} if shows_errors else {}  # The goodput says the same.
        cells["BER"], of_means, net = lambda row: _error_rate(row, "ber"), [], False
    if any("residual_bler" in one.row for one in summaries):
        cells["Residual"] = lambda row: _error_rate(row, "residual_bler")
        cells["Delay"] = lambda row: _number(row["delay_slots"])
    if any("wait_max" in one.row for one in summaries):
        cells["Wait"] = lambda row: (
            "-" if row["wait_max"] is None else f"{row['wait_p95']}, {row['wait_max']}"
        )
    if any(one.row["outage"] for one in summaries):
        cells["Outage"] = lambda row: _number(row["outage"])
    if any("link_outage" in one.row for one in summaries):
        cells["Link outage"] = lambda row: _number(row["link_outage"])
    if any(one.problems for one in summaries):
        cells["Failed"] = lambda row: str(row["failed"])
    baseline = summaries[0].row.get("baseline") if summaries else None
    if baseline:
        column = f"{delivered}_gain_percent" if study.has_link else "gain_percent"
        cells["Gain, %"] = lambda row: "" if row["curve"] == baseline else _gain(row, column, 1)
    console = _console()
    console.print(study.title, style="bold")
    console.print(_curve_table(study, summaries, cells))
    more = (
        f" {len(summaries) - _MAX_ROWS:,} more rows are in results.csv." if len(summaries) > _MAX_ROWS else ""
    )
    if "Rate" in cells:
        console.print(f"Rates are the objective in bit/s/Hz, with 95% confidence intervals.{more}")
    else:
        console.print(
            f"A block is a unit's payload. In outage, even Gaussian codebooks fall short of it.{more}"
        )
    if baseline:
        console.print(
            f"Gains are in {delivered if study.has_link else 'rate'}, over {baseline} on the same slots."
        )
    if "Wait" in cells:
        console.print("Wait is in slots without bits: the 95th percentile and the longest.")
    if of_means:
        console.print(
            "\"Of means\" is the objective of the units' mean rates. The other columns average each slot's "
            "objective, which one unit without rate zeroes. In drops, the link's is that of each drop."
        )
    if net:
        console.print("Throughput is the goodput net of the time spent on pilots and the cyclic prefix.")
    if shows_errors:
        console.print("Error rates have their 95% interval in brackets, or its upper end if none was seen.")


def _means_differ(one: "Summary", column: str) -> bool:
    """Whether the objective of the mean rates lies outside the interval of the mean objective."""
    mean, of_means = one.row.get(column), one.row.get(f"{column}_of_means")
    if mean is None or of_means is None:
        return False
    return bool(abs(of_means - mean) > max(one.row[f"{column}_ci95"] or 0.0, 0.01 * of_means))


def _errors_say_something(one: "Summary") -> bool:
    link = one.point.scenario.link
    if link is None or one.row["bler"] is None:
        return False
    is_over = one.row["bler"] > 3 * link.target_bler
    return bool(is_over or not link.adapts or one.row["bler_high"] < _USEFUL_LIMIT)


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
