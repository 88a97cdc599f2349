"""Whether a scenario's arrays fit its files and the limits. Nothing large is built to find out."""

import math
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from grs_sionna.fading.evolution import NUM_SINUSOIDS
from grs_sionna.fading.imperfect import NUM_DRAWS
from grs_sionna.files.channel_file import ChannelFileError
from grs_sionna.files.variables import MAX_BYTES_AT_ONCE
from grs_sionna.splitting.limits import (
    MAX_SNR_DB,
    MAX_SNR_DB_OF_SEVERAL,
    ProblemSize,
    check_bound_size,
    problem_size,
)
from grs_sionna.study.errors import BadKeyError
from grs_sionna.study.scenario.beam_files import check_beam_file, open_beams, shape_of_beams, size_of_beams
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.sources import num_statistics_samples, open_file, own_file
from grs_sionna.study.scenario.tables.file_section import FileChannel
from grs_sionna.study.scenario.tables.ranges import Range
from grs_sionna.study.scenario.tables.request_sections import Viewports
from grs_sionna.study.scenario.tables.sections import Curve, RayleighChannel
from grs_sionna.study.scenario.tables.sionna_sections import DelayLine, RayTracedChannel

MAX_SEED_BITS = 256
_FADING_PEAK_DB = 10.0
"""How far a Rayleigh channel rises above its mean, in one of 22,000 values."""


def curve_size(scenario: Scenario, curve: Curve) -> ProblemSize:
    """The size of one curve's optimisation problem. That of a function is not known before it is called."""
    if curve.beams:
        return size_of_beams(scenario, curve, shape_of_beams(open_beams(curve.beams)))
    exact = curve.statistical and scenario.has_covariance
    return problem_size(
        scenario.largest_demand or scenario.demand,
        scheme=curve.scheme,
        decoding=curve.decoding,
        num_subcarriers=scenario.system.subcarriers,
        num_antennas=scenario.system.antennas,
        layers=scenario.layers(curve),
        max_layers=curve.max_layers,
        clusters=scenario.clusters(curve),
        solver=curve.solver,
        num_samples=1 if exact else _num_samples(scenario, curve),
        statistical=exact,
        every_antenna=scenario.system.power_per_antenna is not None,
        rx_antennas=scenario.system.rx_antennas,
        streams=curve.streams,
    )


def channel_bytes(scenario: Scenario, curve: Curve) -> int:
    """The memory that one slot's channels take, with the draws that the link needs beside them."""
    draws = 1
    if scenario.link and (curve.statistical or scenario.has_estimate(curve)):
        draws = NUM_DRAWS + (scenario.fading_slots if curve.statistical else 1)
    if scenario.clock:
        draws += NUM_SINUSOIDS + scenario.clock.num_drawn
    return draws * _bytes_of_one(scenario)


def _bytes_of_one(scenario: Scenario) -> int:
    return 16 * len(scenario.demand.users) * math.prod(scenario.system.channel_shape)


def _check_drop(scenario: Scenario) -> None:
    """A drop is handed out and stored whole, with the arrays of its slots that come from or go to a disk."""
    curves, kept = scenario.all_curves, scenario.keep
    arrays = 2 * isinstance(scenario.channel, FileChannel) + sum(curve.is_given for curve in curves)
    arrays += ("channels" in kept) * (scenario.clock.num_drawn if scenario.clock else 1)
    arrays += ("designs" in kept) * len(curves)
    size = arrays * min(scenario.slots_per_drop, scenario.slots) * _bytes_of_one(scenario)
    if (scenario.mobility or scenario.scheduler) and size > MAX_BYTES_AT_ONCE:
        raise BadKeyError(
            "mobility.slots_per_drop" if scenario.mobility else "scheduler.slots_per_drop",
            f"the channels and beams that a drop reads or keeps take {size / 2**30:.1f} GiB, and the limit "
            f"is {MAX_BYTES_AT_ONCE // 2**30} GiB; use shorter drops",
        )


def check_sizes(scenario: Scenario) -> None:
    """Raise `BadKeyError` if a file does not fit, or a problem is past a limit."""
    if scenario.seed.bit_length() > MAX_SEED_BITS:
        raise BadKeyError("seed", f"has {scenario.seed.bit_length():,} bits; the limit is {MAX_SEED_BITS}")
    if isinstance(scenario.channel, FileChannel):
        _check_file(scenario, scenario.channel)
    elif isinstance(scenario.channel, RayTracedChannel):
        _check_scene(scenario.channel.scene, own_file(scenario))
    if scenario.viewports:
        _check_trace(scenario.viewports)
    _check_snr(scenario)
    _check_drop(scenario)
    system = scenario.system
    for index, curve in enumerate(scenario.all_curves):
        if (size := channel_bytes(scenario, curve)) > MAX_BYTES_AT_ONCE:
            raise BadKeyError(
                "system",
                f"one slot's channels take {size / 2**30:.1f} GiB, and the limit is "
                f"{MAX_BYTES_AT_ONCE // 2**30} GiB; use fewer subcarriers or antennas",
            )
        if curve.beams:
            try:
                check_beam_file(scenario, curve, curve.beams)
            except ValueError as error:
                raise scenario.blame(index, "beams", f"{curve.label}: {error}") from None
        try:
            if curve.is_bound and system.rx_antennas > 1:
                dimensions = min(system.rx_antennas, system.antennas)
                check_bound_size(len(scenario.demand.users), system.subcarriers, dimensions)
            elif not (curve.is_bound or curve.is_given):
                curve_size(scenario, curve)
        except ValueError as error:
            key = "layers" if curve.layers is not None else "max_layers" if curve.max_layers else "scheme"
            raise scenario.blame(index, key, f"{curve.label}: {error}") from None


def _check_trace(table: Viewports) -> None:
    try:
        trace = table.head_trace()
    except ValueError as error:
        raise BadKeyError("viewports.trace", str(error)) from None
    if trace and table.users and table.users > trace.most_at_once:
        raise BadKeyError(
            "viewports.users",
            f"is {table.users}, but {trace.name} has {trace.num_viewers} viewers"
            if table.users > trace.num_viewers
            else f"is {table.users}, but at most {trace.most_at_once} viewers of {trace.name} watch at once; "
            "their times must count from the start of the video",
        )


def _check_scene(name: str, file: Path | None) -> None:
    if file:
        if not file.is_file():
            raise BadKeyError("channel.scene", f"there is no file {file}")
        return
    # From the folders of sionna.rt, whose import takes seconds. Only the workers need to have it.
    sionna = find_spec("sionna")
    folders = (sionna and sionna.submodule_search_locations) or ()
    known = sorted(path.stem for folder in folders for path in Path(folder).glob("rt/scenes/*/*.xml"))
    if known and name not in known:
        raise BadKeyError(
            "channel.scene", f"cannot be {name!r}; give an .xml file, or one of {', '.join(known)}"
        )


def _check_snr(scenario: Scenario) -> None:
    """Refuse an SNR at which slots would fail. Where the model has path loss, only a draw would tell."""
    system, channel = scenario.system, scenario.channel
    if not isinstance(channel, RayleighChannel | DelayLine | FileChannel):
        return
    gain_db = np.max(channel.gain_db.uniform if isinstance(channel.gain_db, Range) else channel.gain_db)
    snr_db = 10 * math.log10(system.power / system.subcarriers / system.no) + gain_db
    highest_db = MAX_SNR_DB if system.rx_antennas == 1 else MAX_SNR_DB_OF_SEVERAL
    limit = highest_db - _FADING_PEAK_DB
    if isinstance(channel, FileChannel) and snr_db > limit:  # Its values may hold the path loss.
        snr_db, limit = snr_db + _least_peak_db(scenario, channel) - gain_db, highest_db
    if round(snr_db, 6) > limit:
        raise BadKeyError(
            "system.power_w" if system.snr_db is None else "system.snr_db",
            f"gives an SNR of {snr_db:.4g} dB with the channel's gain, and the limit is {limit:g} dB; "
            "above it, double precision cannot resolve the noise",
        )


def _least_peak_db(scenario: Scenario, table: FileChannel) -> float:
    """What a file's largest gain is at least, judged by its first slot. Damage is reported by the run."""
    with suppress(ValueError), np.errstate(divide="ignore"):
        h = open_file(table, scenario.system).read(0, 1)[0, : len(scenario.demand.users)]
        peaks = np.abs(h).reshape(len(h), -1).max(axis=1)
        return float(np.max(20 * np.log10(peaks) + table.gain_db))
    return -math.inf


def _num_samples(scenario: Scenario, curve: Curve) -> int:
    if curve.statistical:
        return num_statistics_samples(scenario, curve)
    return (curve.num_samples or NUM_DRAWS) if scenario.has_estimate(curve) else 1


def _check_file(scenario: Scenario, table: FileChannel) -> None:
    if table.delays is not None and table.select and table.select.subcarriers is not None:
        raise BadKeyError("channel.select", "takes no subcarriers with delays, where [system] sets them")
    try:
        file = open_file(table, scenario.system)
    except ChannelFileError as error:
        raise BadKeyError(("channel", error.argument), str(error)) from None
    name, (num_slots, *sizes) = Path(table.path).name, file.shape
    wanted = [len(scenario.demand.users), *scenario.system.channel_shape]
    has_spare_users = scenario.counts_users and sizes[0] > wanted[0] and sizes[1:] == wanted[1:]
    rx_antennas, stated = sizes[2] if len(sizes) == 4 else 1, scenario.system.rx_antennas
    if rx_antennas != stated:
        raise BadKeyError(
            "system.rx_antennas",
            f"is {stated}, but {name} reads with {rx_antennas}. It holds {file.contents}. Name that axis "
            '"rx_antennas" in channel.axes, keep some with select = { rx_antennas = 0 }, or mend [system]',
        )
    if sizes != wanted and not has_spare_users:
        raise BadKeyError(
            "channel.axes",
            f"the scenario has [users, subcarriers, {'rx_antennas, ' * (stated > 1)}antennas] = {wanted}, "
            f"but {name} reads as {sizes}. "
            f'It holds {file.contents}. Name its axes in order, as in axes = ["antennas", "users"], '
            "keep a part with select, or mend [system]"
            + (f". Note that {file.caution}" if file.caution else ""),
        )
    if scenario.clock and scenario.slots + (delay := scenario.clock.recorded_delay()) > num_slots:
        before = f", of which the delay takes the first {delay}" if delay else ""
        raise BadKeyError("slots", f"is {scenario.slots}, but {name} has only {num_slots}{before}; lower it")
    for curve in scenario.all_curves:
        if not curve.statistical and scenario.slots > num_slots:
            raise BadKeyError("slots", f"is {scenario.slots}, but {name} has only {num_slots}; lower it")
        if curve.statistical and num_slots < (needed := curve.num_samples or 4):
            raise BadKeyError("channel.path", f"{curve.label} needs {needed} samples; {name} has {num_slots}")
