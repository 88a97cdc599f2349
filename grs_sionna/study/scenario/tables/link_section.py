"""The `[link]` table of a scenario."""

from typing import Literal, Self

from pydantic import Field, NonNegativeInt, model_validator

from grs_sionna.study.scenario.tables.sections import Table

_HIGHEST_MCS = {1: 28, 2: 27, 3: 28, 4: 26}
"""By table. Sionna has the tables, but takes seconds to import."""


class LinkSettings(Table):
    """How the coded link is simulated. An empty table gives a SIC receiver that knows its channel.

    The scenario's subcarriers are those in use. Guard carriers and the DC null come on top of them.
    """

    receiver: Literal["sic", "joint"] = Field(
        "sic", description="Decode and cancel layer by layer, or demap a user's layers jointly and iterate."
    )
    target_bler: float = Field(
        0.01, ge=0.001, le=0.5, description="The block error rate that the code rates aim at."
    )
    symbols: int = Field(14, ge=1, le=1000, description="OFDM symbols in a slot. NR's pilots are among them.")
    fading_slots: int = Field(
        16,
        ge=1,
        le=1000,
        description="With statistical knowledge, the independently faded slots that a code block spans.",
    )
    guard_carriers: tuple[NonNegativeInt, NonNegativeInt] = Field(
        (0, 0), description="Empty subcarriers below and above the used ones."
    )
    dc_null: bool = Field(False, description="Leave an empty subcarrier at the centre of the band.")
    pilots: bool = Field(
        False, description="Add precoded pilot symbols, from which the users estimate each layer's channel."
    )
    cyclic_prefix: NonNegativeInt = Field(0, description="Length of the cyclic prefix, in samples.")
    time_domain: bool = Field(
        False, description="Send time samples through the channel's impulse response, which may cause ISI."
    )
    precision: Literal["single", "double"] = Field("single", description="Sionna's floating-point precision.")
    standard: Literal["free", "nr"] = Field(
        "free", description="Any modulation on each subcarrier and any code rate, or NR's transport blocks."
    )
    mcs_table: int = Field(2, ge=1, le=4, description="The table of TS 38.214, 5.1.3.1, under NR.")
    mcs: NonNegativeInt | None = Field(None, description="One MCS for all layers, for error-rate curves.")
    dmrs_positions: int = Field(2, ge=1, le=4, description="How often in a slot NR's pilots are sent.")
    max_transmissions: int = Field(1, ge=1, le=16, description="How often HARQ may send a transport block.")
    outer_loop: bool | None = Field(
        None, description="Correct the code rates by the acknowledgements. By default on with drops."
    )
    stop_after_errors: int | None = Field(
        None, ge=1, description="End a curve at a sweep point once it has this many block errors."
    )

    @property
    def has_feedback(self) -> bool:
        """Whether acknowledgements tie each slot to the ones before it, also where users stand still."""
        return self.max_transmissions > 1 or bool(self.outer_loop)

    @model_validator(mode="after")
    def _time_domain_has_a_prefix(self) -> Self:
        if self.time_domain and not self.cyclic_prefix:
            raise ValueError("time_domain needs a cyclic_prefix of at least 1 sample")
        return self

    @model_validator(mode="after")
    def _mcs_is_in_its_table(self) -> Self:
        if self.mcs is None:
            return self
        if self.standard != "nr":
            raise ValueError('mcs needs standard = "nr"')
        if self.mcs > _HIGHEST_MCS[self.mcs_table]:
            raise ValueError(f"table {self.mcs_table} ends at mcs {_HIGHEST_MCS[self.mcs_table]}")
        if self.outer_loop:
            raise ValueError("outer_loop corrects the choice of the MCS, so it cannot go with a fixed mcs")
        return self

    @model_validator(mode="after")
    def _nr_slot_has_room(self) -> Self:
        if self.standard == "nr" and self.symbols > 14:
            raise ValueError(f"an NR slot has at most 14 symbols, got {self.symbols}")
        if self.standard == "nr" and self.pilots and self.symbols <= 2 * self.dmrs_positions:
            raise ValueError(
                f"{self.dmrs_positions} dmrs_positions can take {2 * self.dmrs_positions} symbols, which "
                f"leaves none of {self.symbols} for data"
            )
        return self
