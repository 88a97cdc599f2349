"""The checks that span several tables of a scenario."""

from grs_sionna.link.config import OptionError
from grs_sionna.splitting.hardware import RESOURCE_BLOCK
from grs_sionna.splitting.limits import PAPER_SOLVERS, checked_streams
from grs_sionna.splitting.schemes import SCHEMES
from grs_sionna.study.errors import BadKeyError
from grs_sionna.study.scenario.demands import repeated
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.tables.file_section import FileChannel
from grs_sionna.study.scenario.tables.sections import (
    Curve,
    IidChannel,
    OneRingChannel,
    RayleighChannel,
    check_per_user,
)
from grs_sionna.study.scenario.tables.sionna_sections import SionnaChannel

MAX_CORRELATED_SUBCARRIERS = 4096


def check_across_tables(scenario: Scenario) -> None:
    """Raise a `BadKeyError` for the first setting that does not fit the others."""
    _check_channel(scenario, len(scenario.demand.users))
    _check_arrays(scenario)
    _check_mobility(scenario)
    _check_standard(scenario)
    _check_band(scenario)
    if not scenario.all_curves:
        raise BadKeyError("schemes", 'is missing; name what to compare, as in schemes = ["grs", "noma"]')
    if (name := repeated(curve.label for curve in scenario.all_curves)) is not None:
        raise BadKeyError("curves" if scenario.curves else "schemes", f"{name!r} appears twice")
    labels = [curve.label for curve in scenario.all_curves]
    if scenario.baseline is not None and scenario.baseline not in labels:
        raise BadKeyError("baseline", f"must be the label of a curve: {', '.join(map(repr, labels))}")
    for index, curve in enumerate(scenario.all_curves):
        try:
            curve.check()
            _check_curve_in_experiment(scenario, curve)
            _check_curve(scenario, curve)
            _check_curve_on_link(scenario, curve)
        except BadKeyError as error:
            raise scenario.blame(index, str(error.key[0]), str(error)) from None


def _check_channel(scenario: Scenario, num_users: int) -> None:
    channel = scenario.channel
    check_per_user(channel, "channel", num_users)
    if isinstance(channel, OneRingChannel) and (channel.groups or 0) > num_users:
        raise BadKeyError("channel.groups", f"must be at most the number of users, {num_users}")
    correlated = isinstance(channel, RayleighChannel) and channel.delay_spread_s is not None
    if correlated and scenario.system.subcarriers > MAX_CORRELATED_SUBCARRIERS:
        raise BadKeyError(
            "system.subcarriers", f"must be at most {MAX_CORRELATED_SUBCARRIERS} with a delay_spread_s"
        )
    independent = isinstance(channel, RayleighChannel) and not correlated
    link = scenario.link
    if independent and link and link.time_domain and link.cyclic_prefix < scenario.system.subcarriers - 1:
        raise BadKeyError(
            "link.time_domain",
            "independent subcarriers have an impulse response as long as the symbol; "
            "give the channel a delay_spread_s that fits the cyclic_prefix",
        )
    if isinstance(channel, SionnaChannel) and channel.absolute and scenario.system.snr_db is not None:
        raise BadKeyError(
            "system.snr_db", f"the model {channel.model} has path loss; give power_w and noise_w instead"
        )


def _check_arrays(scenario: Scenario) -> None:
    system, channel = scenario.system, scenario.channel
    if isinstance(channel, SionnaChannel) and channel.arrays(system.antennas, system.rx_antennas).is_dual:
        reason = 'since it counts both polarisations of polarization = "dual"'
        if system.antennas % 2:
            raise BadKeyError("system.antennas", f"must be even, {reason}")
        if system.rx_antennas % 2 and system.rx_antennas > 1:
            raise BadKeyError("system.rx_antennas", f"must be 1 or even, {reason}")
    if system.rx_antennas > 1 and scenario.link and scenario.link.receiver == "joint":
        raise BadKeyError("link.receiver", '"joint" needs users with one antenna; with rx_antennas use "sic"')


def _check_mobility(scenario: Scenario) -> None:
    if scenario.mobility and scenario.scheduler:
        raise BadKeyError("scheduler", "cannot go with [mobility], whose slots_per_drop says the same")
    if scenario.mobility:
        scenario.mobility.check(scenario.channel, len(scenario.demand.users))
    if scenario.clock and isinstance(scenario.channel, FileChannel):
        try:
            scenario.clock.recorded_delay()
        except ValueError as error:
            raise BadKeyError("mobility.csi_delay_s", str(error)) from None
    if scenario.link and scenario.link.time_domain and scenario.clock and scenario.clock.num_drawn > 1:
        raise BadKeyError(
            "link.time_domain",
            "needs a channel that holds still over the slot, and under [mobility] it moves; "
            "remove one of the two",
        )


def _check_standard(scenario: Scenario) -> None:
    if not scenario.link or scenario.link.standard != "nr":
        return
    if scenario.system.subcarriers % RESOURCE_BLOCK:
        raise BadKeyError(
            "system.subcarriers",
            f'must be a multiple of {RESOURCE_BLOCK}, since standard = "nr" sends whole resource blocks',
        )
    channel = scenario.channel
    if scenario.link.pilots and isinstance(channel, RayleighChannel) and channel.delay_spread_s is None:
        raise BadKeyError(
            "link.pilots",
            "NR's pilots are smoothed over neighbouring subcarriers, which are independent here; "
            "give the channel a delay_spread_s",
        )


def _check_band(scenario: Scenario) -> None:
    try:
        if scenario.link:
            scenario.link.bins(scenario.system.subcarriers)
    except OptionError as error:
        raise BadKeyError(("link", error.name), str(error)) from None


def _check_curve_on_link(scenario: Scenario, curve: Curve) -> None:
    for key, only in (("objective", "max-min"), ("fairness", "slot")) if scenario.has_fixed_rate else ():
        if getattr(curve, key) != only:
            raise BadKeyError(key, f'must be "{only}", since link.rate serves every unit in every slot')
    if scenario.has_estimate(curve) and curve.solver == "cccp":
        raise BadKeyError("solver", '"cccp" needs the exact channel, which moving users do not give')
    if scenario.has_estimate(curve) and curve.beams:
        raise BadKeyError(
            "beams",
            f"the file of {curve.label!r} cannot follow the old channels that the transmitter sees under "
            "[mobility], since a study keeps only the true ones; pass a function to run_study",
        )
    if not (scenario.link and scenario.link.standard == "nr" and scenario.link.pilots) or curve.is_bound:
        return
    if curve.bundle % RESOURCE_BLOCK:
        reason = "NR's pilots need beams that hold over whole resource blocks"
        raise BadKeyError("bundle", f"must be a multiple of {RESOURCE_BLOCK}, since {reason}")


def _check_curve(scenario: Scenario, curve: Curve) -> None:
    if scenario.system.power_per_antenna is not None and curve.solver in PAPER_SOLVERS:
        raise BadKeyError(
            "solver", f'the paper\'s "{curve.solver}" has no power_per_antenna; use solver = "fast"'
        )
    if scenario.system.rx_antennas > 1 and curve.solver in PAPER_SOLVERS:
        raise BadKeyError("solver", f'the paper\'s "{curve.solver}" has no rx_antennas; use solver = "fast"')
    try:
        checked_streams(curve.streams, scenario.system.rx_antennas, scenario.system.antennas)
    except ValueError as error:
        raise BadKeyError("streams", str(error).removeprefix("streams ")) from None
    if curve.solver == "iid" and not isinstance(scenario.channel, IidChannel):
        raise BadKeyError("solver", 'solver = "iid" needs the channel model "iid"')
    if curve.statistical and curve.solver != "fast" and not isinstance(scenario.channel, RayleighChannel):
        raise BadKeyError("solver", f'"{curve.solver}" needs the covariance of a "one-ring" or "iid" model')
    try:
        scenario.layers(curve)
    except ValueError as error:
        raise BadKeyError("layers", str(error)) from None
    try:
        if scenario.clusters(curve) and not SCHEMES[curve.scheme].takes_clusters:
            raise ValueError(f"apply to hrs, noma-clustered and grs only, not to {curve.scheme}")
    except ValueError as error:
        raise BadKeyError("clusters", str(error).removeprefix("clusters ")) from None


def _check_curve_in_experiment(scenario: Scenario, curve: Curve) -> None:
    if (
        curve.is_bound
        and scenario.optimizer.fairness == "long-term"
        and "fairness" not in curve.model_fields_set
    ):
        raise BadKeyError(
            "scheme",
            "the capacity bound is that of each slot, and taking turns can pass it; remove it, or give it "
            'an entry in [[curves]] with fairness = "slot"',
        )
    if scenario.region and curve.fair:
        raise BadKeyError("objective", 'must be "weighted-sum" with [region], which sweeps its weights')
    if curve.statistical and (ranges := scenario.channel.ranges):
        raise BadKeyError(
            "csi",
            f'"statistical" makes one design for all slots, but the range of channel.{next(iter(ranges))} '
            "gives each slot other statistics; give fixed values, or design each slot from its covariance "
            "alone with error_variance = 1",
        )
    if not scenario.random_requests:
        return
    if curve.statistical:
        raise BadKeyError(
            "csi",
            '"statistical" makes one design for all slots, but random requests differ between them; '
            "design each slot from the covariance alone with error_variance = 1",
        )
    if curve.beams:
        raise BadKeyError(
            "beams",
            f"the file of {curve.label!r} has the same layers in every slot, and random requests need "
            "others in each; pass a function with the parameter demand to run_study",
        )
    if curve.layers is not None:
        advice = "the number of beams decides" if curve.is_given else "use max_layers"
        raise BadKeyError("layers", f"cannot follow random requests, whose units keep changing; {advice}")
