"""A study's plots: as files for the command line, and on a caller's axes."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from grs_sionna._arrays import count
from grs_sionna._atomic import replacing
from grs_sionna.plotting.canvas import check_axes, widen_fonts
from grs_sionna.study.errors import InputError
from grs_sionna.study.results.figures.options import Options
from grs_sionna.study.results.figures.pages import SCREEN, add_legend, legend_names, pages, paint_panel
from grs_sionna.study.results.figures.plot_list import chosen_plots
from grs_sionna.study.results.folder import read_folder
from grs_sionna.study.results.summary import Summary, summarise
from grs_sionna.study.scenario.plan import Study


def plot_study(
    folder: str | PathLike[str],
    name: str = "objective",
    *,
    ax: Axes | None = None,
    curves: Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
    baseline: str | None = None,
    panel: int | None = None,
    size: str | tuple[float, float] | None = None,
    style: str | PathLike[str] | None = None,
) -> Axes:
    """Draw one plot of a results folder as `grs-sionna plot` does, and return its axes. No file is written.

    Args:
        folder: the results folder. An unfinished study gives a warning.
        name: the plot, such as "objective", "goodput", "bler", "cdf", "region" or "gain".
        ax: the axes to draw on. By default a new figure is made.
        curves: the labels of the curves to show, in this order. By default all.
        labels: a curve's label -> what to call it instead, which may hold formulas between dollar signs.
        baseline: the label of the curve that gains are over. By default the scenario's.
        panel: which panel to draw, from 0, if the plot has several.
        size: for a new figure, "column" or (width, height) in inches. It also sets fonts and lines for print.
        style: the name or file of a Matplotlib style.

    Raises:
        ValueError: if the folder or an option cannot be used.

    >>> import tempfile
    >>> import grs_sionna as grs
    >>> small = {"slots": 1, "schemes": ["noma"], "system.subcarriers": 4, "system.snr_db": 10}
    >>> with tempfile.TemporaryDirectory() as out:
    ...     rows = grs.run_study("starter", out, overrides=small)
    ...     ax = grs.plot_study(out, "objective", labels={"noma": "SDMA"}, size="column")
    >>> ax.figure.get_size_inches().tolist()
    [3.5, 2.8]
    """
    check_axes(ax)
    if ax is not None and size is not None:
        raise ValueError("size is that of a new figure, so it cannot go with ax")
    with read_folder(Path(folder)) as results:
        options = Options.checked(results.study, [str(name)], curves, labels, size, style)
        summaries = summarise(results, baseline)
    with options.in_force():
        [plot] = chosen_plots(results.study, summaries, options).values()
    titles = list(plot.panels)
    position = 0 if panel is None else count("panel", panel, least=0)
    if position >= len(titles) or (panel is None and len(titles) > 1):
        listed = "; ".join(f"{number} for {title or 'all'}" for number, title in enumerate(titles[:12]))
        raise ValueError(f"panel must choose among the {len(titles)} of the plot {name!r}: {listed}")
    if missing := sum(one.missing for one in summaries):
        warnings.warn(f"The study is not finished: {missing:,} slots are missing", stacklevel=2)

    figure = None
    if ax is None:
        from matplotlib import pyplot  # Callers with axes of their own may want no backend.

        # A notebook's backend sets itself up with the first figure. Leaving the style would undo that.
        figure = pyplot.figure(figsize=options.size or SCREEN, layout="constrained")
    with options.in_force():
        if ax is None:
            assert figure is not None
            figure.set_facecolor(matplotlib.rcParams["figure.facecolor"])
            ax = figure.add_subplot()
        artists = paint_panel(plot, titles[position], ax, titled=figure is not None and not size)
        widen_fonts([ax.xaxis.label, ax.yaxis.label])
        if figure is None:
            ax.legend(artists, legend_names(artists))
        else:
            add_legend(figure, artists, above=size is not None)
            figure.draw_without_rendering()  # Ticks are made late, and must get the style too.
    return ax


def draw_plots(
    study: Study, summaries: list[Summary], out: Path, suffix: str = "png", options: Options | None = None
) -> list[Path]:
    """Save the usual plots, or those that `options` ask for, and return the files."""
    # A run must not fail at its end because a personal setting asks for a LaTeX that this machine lacks.
    options = options or Options(style={"text.usetex": False})
    written = []
    with options.in_force():
        try:
            for name, figure in figures(study, summaries, options):
                written.append(out / f"{name}.{suffix}")
                with replacing(written[-1]) as file:
                    figure.savefig(file, format=suffix)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(f"{out} cannot take the plots: {error.strerror}") from None
        except RuntimeError as error:
            if not matplotlib.rcParams["text.usetex"]:
                raise
            raise InputError(f"the style sets text.usetex, and LaTeX failed: {str(error)[:500]}") from None
    return written


def figures(
    study: Study, summaries: list[Summary], options: Options | None = None
) -> Iterator[tuple[str, Figure]]:
    """Each figure, with the name of its file."""
    options = options or Options()
    for name, plot in chosen_plots(study, summaries, options).items():
        for page, figure in enumerate(pages(plot, study.title, options.size), 1):
            yield name if page == 1 else f"{name}-{page}", figure
