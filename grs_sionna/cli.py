"""The `grs-sionna` command. Each subcommand imports what it needs, so that the quick ones stay quick."""

import io
import os
import sys
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import click

from grs_sionna.study.errors import InputError, StudyStoppedError
from grs_sionna.study.scenario.shipped import find_scenario, shipped_scenarios

if TYPE_CHECKING:
    from grs_sionna.study.scenario.plan import Study

_GO_ON = "Finished work is kept, and the same command goes on from there."

_scenario_argument = click.argument("scenario")
_set_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a key, as in --set system.snr_db=10, or remove it with KEY=. May be repeated.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="grs-sionna")
def main() -> None:
    """Design and simulate general rate splitting. SCENARIO is a TOML file or a name from `list`.

    The exit status is 0 on success, 2 for bad input and 1 otherwise.
    """
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # Its notice ignores the log level.
    if isinstance(sys.stdout, io.TextIOWrapper):  # A label in any script must not crash a narrow code page.
        sys.stdout.reconfigure(errors="backslashreplace")


@main.command()
@_scenario_argument
@click.option("--out", required=True, type=Path, metavar="DIR", help="The results folder.")
@_set_option
@click.option(
    "--jobs", type=click.IntRange(1, 1024), metavar="N", help="Local processes. [default: all cores]"
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")
@click.option(
    "--renew",
    is_flag=True,
    help="Move results of an unrelated scenario or another behaviour into DIR/earlier-N, and start afresh.",
)
def run(
    scenario: str, out: Path, settings: tuple[str, ...], jobs: int | None, scheduler: str | None, renew: bool
) -> None:
    """Run a study, computing only what its folder does not hold yet."""
    if jobs and scheduler:
        raise click.UsageError("--jobs counts local processes, so it cannot go with --scheduler.")
    with _plain_errors(afterwards=_GO_ON):
        study = _load(scenario, settings)

        from grs_sionna.study import runner
        from grs_sionna.study.results import terminal
        from grs_sionna.study.results.troubles import troubles
        from grs_sionna.study.running import workers
        from grs_sionna.study.scenario.cautions import cautions_after

        with terminal.progress_bar() as progress:
            jobs = jobs or workers.available_cores()
            summaries = runner.run(study, out, jobs, scheduler, progress, renew=renew)
        terminal.show_results(study, summaries)
    click.echo(f"Tables and plots are in {out}")
    _warn(cautions_after(study, [one.row for one in summaries]))
    for line in troubles(summaries):
        click.echo(line, err=True)
    sys.exit(1 if any(one.problems for one in summaries) else 0)


@main.command()
@_scenario_argument
@_set_option
def check(scenario: str, settings: tuple[str, ...]) -> None:
    """Validate a scenario and show its units, layers and size."""
    from grs_sionna.study.results.terminal import show_plan

    with _plain_errors():
        show_plan(_load(scenario, settings))


@main.command("compile")
def compile_ahead() -> None:
    """Compile and cache the kernels now, as for an image or a cluster, so that no first run waits."""
    from grs_sionna.study.precompiling import compile_kernels
    from grs_sionna.study.running.workers import available_cores

    with _plain_errors():
        compile_kernels(available_cores())
    click.echo("The kernels are compiled.")


@main.command("list")
def list_scenarios() -> None:
    """List the shipped scenarios."""
    shipped = shipped_scenarios()
    for name, path in shipped.items():
        title = tomllib.loads(path.read_text(encoding="utf-8"))["title"]
        click.echo(f"{name:{max(map(len, shipped))}}  {title}")


@main.command()
@click.argument("file", type=Path, default="scenario.toml")
@click.option("--from", "source", default="starter", metavar="NAME", help="Copy this shipped scenario.")
def init(file: Path, source: str) -> None:
    """Write a commented scenario to edit, by default scenario.toml."""
    with _plain_errors():
        text = find_scenario(source).read_bytes()
        try:
            with file.open("xb") as copy:
                copy.write(text)
        except OSError as error:
            raise InputError(f"{file}: {error.strerror}; choose another name") from None
    click.echo(f"Wrote {file}. Edit it, then: grs-sionna run {file} --out results/{file.stem}")


@main.command()
@click.argument("folder", type=Path)
@click.option(
    "--format", "suffix", type=click.Choice(["png", "pdf", "svg"], case_sensitive=False), default="png"
)
@click.option(
    "--only",
    multiple=True,
    metavar="NAME",
    help="Draw only these plots, such as objective, goodput, bler, cdf, region or gain.",
)
@click.option("--size", metavar="column|WxH", help="One column of a paper, or inches. Leaves out the title.")
@click.option("--style", metavar="NAME|FILE", help="A Matplotlib style.")
@click.option("--curves", multiple=True, metavar="A,B", help="The curves to show, in this order.")
@click.option("--label", "labels", multiple=True, metavar="OLD=NEW", help="Rename a curve. May be repeated.")
@click.option("--baseline", metavar="CURVE", help="Show each curve's gain over this one.")
@click.option("--out", type=Path, metavar="DIR", help="Where the plots go. [default: FOLDER]")
def plot(
    folder: Path,
    suffix: str,
    only: tuple[str, ...],
    size: str | None,
    style: str | None,
    curves: tuple[str, ...],
    labels: tuple[str, ...],
    baseline: str | None,
    out: Path | None,
) -> None:
    """Draw the plots of a results folder again, finished or not."""
    from grs_sionna.study.results.figures.options import Options
    from grs_sionna.study.results.folder import read_folder
    from grs_sionna.study.results.plots import draw_plots
    from grs_sionna.study.results.summary import summarise
    from grs_sionna.study.results.terminal import show_gains

    with _plain_errors():
        with read_folder(folder) as results:
            options = Options.from_flags(results.study, only, curves, labels, size, style)
            summaries = summarise(results, baseline)
        paths = draw_plots(results.study, summaries, out or folder, suffix, options)
        if baseline is not None:
            show_gains(results.study, summaries)
        for path in paths:
            click.echo(path)
    if missing := sum(one.missing for one in summaries):
        click.echo(f"The study is not finished: {missing:,} slots are missing from these plots.", err=True)


def _load(scenario: str, settings: tuple[str, ...]) -> "Study":
    from grs_sionna.study.scenario.cautions import cautions
    from grs_sionna.study.scenario.reader import load_study, parse_value

    overrides: dict[str, object] = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set takes KEY=VALUE, as in --set slots=10, got {setting!r}")
        overrides.pop(key, None)  # Overrides apply in order, so one that is repeated moves to the end.
        overrides[key] = parse_value(value)
    study = load_study(scenario, overrides)
    _warn(cautions(study))
    return study


def _warn(lines: list[str]) -> None:
    for line in lines:
        click.echo(f"Warning: {line}", err=True)


@contextmanager
def _plain_errors(afterwards: str = "") -> Iterator[None]:
    """Turn the errors that are not faults of this program into a message and an exit status."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(Glyph|Matplotlib currently does not support) ")
            yield
    except InputError as error:
        _leave(2, f"Error: {error}")
    except (StudyStoppedError, OSError) as error:
        _leave(1, f"Error: {error}. {afterwards}")
    except KeyboardInterrupt:
        _leave(1, f"Interrupted. {afterwards}")


def _leave(status: int, message: str) -> NoReturn:
    click.echo(message.rstrip(), err=True)
    sys.exit(status)
