"""The number of the behaviour that a slot's result depends on.

Slots of two behaviours are never averaged. A change that gives the same scenario and seed other rates or
goodput, beyond rounding, adds an entry to `DIFFERENCES`.
"""

FIRST = 1

DIFFERENCES: dict[int, str] = {
    2: "the link has a new decoder, a corrected receiver for pilots and more designs to choose from, and an "
    "estimate's error is correlated as the channel is",
    3: "noma-sic chooses its order of users on each subcarrier, ofdma optimises its multicast beams, and the "
    "solver is corrected for light weights and minimum rates, and stronger with more users than antennas",
    4: "link adaptation allows for uneven SINRs, heavy tails and ageing pilots, estimates are smoothed "
    "outside NR too, the outer loop no longer winds up, the beams' phases are lined up, the link searches "
    "the layers' powers and margins, and a fixed mcs chooses its layers; "
    "grs also goes on from hrs and noma-clustered, and max_layers takes clusters first; "
    "a statistical design on cdl sees other samples, noma-sic settles only the trials that can win, and a "
    "single subcarrier has other random starts",
}
"""A behaviour -> how its results differ from those of the one before, for the owner of an older folder."""


def current() -> int:
    """The behaviour of this release."""
    return max(DIFFERENCES, default=FIRST)


def differences_from(other: int) -> str:
    """What sets this release's results apart from those of behaviour `other`."""
    if other > current():
        return "they come from a later release"
    return "; ".join(text for number, text in DIFFERENCES.items() if number > other)
