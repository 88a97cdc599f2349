"""Which plots a study has, and what goes into each of their panels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from grs_sionna.plotting.styles import OBJECTIVE_NAMES, RATE_UNIT, curve_styles, literal
from grs_sionna.study.errors import InputError
from grs_sionna.study.results.figures.group_bars import bar_styles, draw_bars
from grs_sionna.study.results.figures.options import Options
from grs_sionna.study.results.figures.panel import Painter, Series
from grs_sionna.study.results.figures.sweep_axis import SweepAxis
from grs_sionna.study.results.figures.sweep_curves import draw_error_rates, draw_means
from grs_sionna.study.results.figures.user_plots import draw_cdf, draw_region, draw_running_means
from grs_sionna.study.results.summary import Summary
from grs_sionna.study.scenario.plan import Study, point_text

_ANGLE = "region.angle_deg"
_OF_THE_LINK = {
    "weighted-sum": "Weighted sum {}",
    "max-min": "Least weighted mean {}",
    "proportional-fair": "Weighted geometric mean\nof mean {}",
}
_LINK, _HARQ, _BASELINE = "a [link]", "link.max_transmissions above 1", "a baseline"
NEEDS = {
    **dict.fromkeys(("objective", "layers", "units", "users", "cdf", "p5", "jain"), ""),
    **dict.fromkeys(("goodput", "bler", "goodput-cdf"), _LINK),
    **dict.fromkeys(("residual", "delay"), _HARQ),
    "ber": "link.rate",
    "outage": "[min_rates] or link.rate",
    "link-outage": f"{_LINK} and [min_rates]",
    "running-means": 'a curve with fairness = "long-term"',
    "region": "a [region]",
    "gain": _BASELINE,
    "goodput-gain": f"{_LINK} and {_BASELINE} other than the capacity bound",
}
"""Every plot's name -> what a study must have for it."""
_ON_REQUEST = {"users", "p5", "jain", "goodput-cdf", "goodput-gain"}


@dataclass(frozen=True)
class Plot:
    """One plot.

    Attributes:
        label: that of the vertical axis.
        panels: a panel's title -> its curves.
    """

    label: str
    panels: dict[str, list[Series]]
    paint: Painter


def chosen_plots(study: Study, summaries: list[Summary], options: Options) -> dict[str, Plot]:
    """Name -> plot, for those that `options` ask for or else the usual ones."""
    plots = _Catalogue(study, summaries, options).plots()
    for name in options.only:
        if name not in NEEDS:
            raise InputError(f"there is no plot {name!r}; the plots are {', '.join(NEEDS)}")
        if name not in plots:
            raise InputError(f"the plot {name!r} needs {NEEDS[name]}; this study has {', '.join(plots)}")
        if not plots[name].panels:
            raise InputError(f"the plot {name!r} shows neither the capacity bound nor a baseline's own gain")
    if options.only:
        return {name: plots[name] for name in options.only}
    # These have a panel for each point, or would repeat the region. Drawing them takes seconds.
    left_out = _ON_REQUEST | ({"cdf"} if study.swept else set())
    left_out |= {"layers", "units"} if "region" in plots else set()
    return {name: plot for name, plot in plots.items() if plot.panels and name not in left_out}


class _Catalogue:
    def __init__(self, study: Study, summaries: list[Summary], options: Options) -> None:
        self.study, self.options, self.axis = study, options, SweepAxis(study)
        # Styles are those among all curves, so that a curve looks the same whichever others are shown.
        curves = {str(one.curve.label): one.curve for one in reversed(summaries)}
        labels = list(dict.fromkeys(str(one.curve.label) for one in summaries))
        styles = curve_styles([curves[one].scheme for one in labels], [curves[one].solver for one in labels])
        self.styles = dict(zip(labels, styles, strict=True))
        order = {label: place for place, label in enumerate(options.curves or labels)}
        self.shown = sorted(
            (one for one in summaries if one.curve.label in order),
            key=lambda one: order[str(one.curve.label)],
        )
        self.bounds = {label for label, curve in curves.items() if curve.is_bound}
        self.designed = [one for one in self.shown if not one.curve.is_bound]

    def plots(self) -> dict[str, Plot]:
        study, designed = self.study, self.designed
        columns = self.shown[0].row if self.shown else {}
        of_rates, of_link = self._objective_names()
        plots = {"objective": self._means("objective", f"{of_rates} ({RATE_UNIT})", self.shown)}
        net = any(one.has_overhead for one in self.shown)
        delivered = "throughput" if net else "goodput"
        if study.has_link:
            quantity = of_link.format(delivered)
            note = ",\nnet of pilots and cyclic prefix" if net else ""
            plots["goodput"] = self._means(
                delivered, f"{quantity[0].upper()}{quantity[1:]}{note} ({RATE_UNIT})"
            )
            plots["bler"] = self._error_rates("bler", "Block error rate")
            plots["goodput-cdf"] = Plot(
                "CDF", self._panels(designed, study.swept), partial(draw_cdf, "goodput")
            )
        if "residual_bler" in columns:
            plots["residual"] = self._error_rates("residual_bler", "Residual block error rate")
            plots["delay"] = self._means("delay_slots", "Mean delay of a block (slots)")
        if "ber" in columns:
            plots["ber"] = self._error_rates("ber", "Bit error rate")
            plots["outage"] = self._error_rates("outage", "Share of slots in outage")
        elif any(point.scenario.min_rates for point in study.points):
            plots["outage"] = self._means("outage", "Share of slots in outage")
        if "link_outage" in columns:
            plots["link-outage"] = self._means("link_outage", "Share of slots under a minimum goodput")
        if "baseline" in columns:
            plots["gain"] = self._gains("gain_percent", "Gain", columns["baseline"], self.shown)
            if study.has_link and columns["baseline"] not in self.bounds:
                name = f"{delivered}_gain_percent"
                plots["goodput-gain"] = self._gains(
                    name, f"Gain in {delivered}", columns["baseline"], designed
                )
        if "wait_max" in columns:
            panels = self._panels(
                [one for one in designed if one.curve.takes_turns], study.swept, by_curve=True
            )
            paint_means = partial(draw_running_means, bar_styles(designed, "units"))
            label = f"Mean {'goodput' if study.has_link else 'rate'} so far ({RATE_UNIT})"
            plots["running-means"] = Plot(label, panels, paint_means)
        if region := study.first.region:
            panels = self._panels(self.shown, [key for key in study.swept if key != _ANGLE])
            plots["region"] = Plot(
                literal(f"Rate of {{{region.units[1]}}} ({RATE_UNIT})"), panels, draw_region
            )
        plots["cdf"] = Plot("CDF", self._panels(designed, study.swept), partial(draw_cdf, "rate"))
        plots["p5"] = self._means("rate_p5", f"5th percentile of user rates ({RATE_UNIT})")
        plots["jain"] = self._means("rate_jain", "Jain's index of user rates")
        for table, label in (("layers", "Layer"), ("units", "Message unit"), ("users", "User")):
            paint = partial(draw_bars, self.axis, table, bar_styles(designed, table))
            panels = self._panels(designed, study.swept[1:], by_curve=True)
            plots[table] = Plot(f"{label} rate ({RATE_UNIT})", panels, paint)
        return plots

    def _objective_names(self) -> tuple[str, str]:
        """For the rates, and with a gap for what the link delivers."""
        objectives = {one.curve.objective for one in self.shown}
        if len(objectives) != 1:
            return "Objective", "{}"
        [objective] = objectives
        scenarios = [point.scenario for point in self.study.points]
        random = [one.random_requests for one in scenarios if one.random_requests]
        unweighted = all(weight == 1 for one in scenarios for weight in one.demand.weights.values())
        if objective == "weighted-sum" and unweighted and all(table.weigh_by == "unit" for table in random):
            return "Sum rate", "Sum {}"
        name = OBJECTIVE_NAMES[objective]
        return name, name.replace("rate", "{}") if random else _OF_THE_LINK[objective]

    def _means(self, name: str, label: str, summaries: list[Summary] | None = None) -> Plot:
        panels = self._panels(self.designed if summaries is None else summaries, self.study.swept[1:])
        return Plot(label, panels, partial(draw_means, self.axis, name))

    def _error_rates(self, name: str, label: str) -> Plot:
        panels = self._panels(self.designed, self.study.swept[1:])
        return Plot(label, panels, partial(draw_error_rates, self.axis, name))

    def _gains(self, name: str, what: str, baseline: str, summaries: list[Summary]) -> Plot:
        panels = self._panels([one for one in summaries if one.curve.label != baseline], self.study.swept[1:])
        label = f"{what} over {self.options.label(baseline)} {literal('(%)')}"
        return Plot(label, panels, partial(draw_means, self.axis, name, signed=True))

    def _panels(
        self, summaries: list[Summary], keys: Sequence[str], *, by_curve: bool = False
    ) -> dict[str, list[Series]]:
        """A panel for each combination of the values of `keys`."""
        found: dict[tuple[str, str], dict[str, list[Summary]]] = {}
        for one in summaries:
            label, values = str(one.curve.label), point_text({key: one.point.values[key] for key in keys})
            found.setdefault((label if by_curve else "", values), {}).setdefault(label, []).append(one)
        panels: dict[str, list[Series]] = {}
        for (curve, values), members in found.items():
            title = ", ".join(filter(None, [curve and self.options.label(curve), literal(values)]))
            while title in panels:  # Two curves were given one name.
                title += " "
            panels[title] = [
                Series(self.styles[label] | {"label": self.options.label(label)}, own)
                for label, own in members.items()
            ]
        return panels
