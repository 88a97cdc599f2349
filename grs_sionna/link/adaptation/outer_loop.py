"""The outer loop of link adaptation: acknowledgements correct the SINR that the code rates assume."""

from collections.abc import Sequence

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.coding.blocks import total
from grs_sionna.link.reports.report import Report
from grs_sionna.splitting.demand import User

_STEP_DB, _FINE_STEP_DB = 2.0, 0.5
"""The back-off after a slot in which every block failed. The fine one is for a known channel, on which the
error rate falls from 1 to 0 within tenths of a dB."""
_LEAST_DB, _MOST_DB = -10.0, 20.0
_MEMORY = 0.97


class OuterLoop:
    """A back-off for all users, which rests only where the error rate is the target, and one for each.

    A user's own back-off follows its excess of errors over the others'. It fades, since the strong user of a
    shared layer never fails, whatever is assumed of it.
    """

    def __init__(self, target_bler: float) -> None:
        self._target_bler, self._common_db = target_bler, 0.0
        self._own_db: dict[User, float] = {}

    def backoff_db(self, users: Sequence[User]) -> Real:
        return np.array([self._common_db + self._own_db.get(user, 0.0) for user in users])

    def learn(self, report: Report, channel_is_known: bool, is_capped: bool = False) -> None:
        """From the first transmissions of one slot.

        A slot without errors says nothing of a higher rate if it sent nothing, or if all its layers were at
        the top of their rates. It then takes the back-off no lower than 0, or it would wind up.
        """
        step_db = _FINE_STEP_DB if channel_is_known else _STEP_DB
        blocks = total(report.layer_blocks.values())
        change_db = step_db * (report.bler - self._target_bler)
        least_db = min(self._common_db, 0.0) if is_capped or not blocks.sent else _LEAST_DB
        self._common_db = float(np.clip(self._common_db + change_db, least_db, _MOST_DB))
        blame = np.array([one.failed for one in report.user_blocks.values()]) / max(blocks.sent, 1)
        for user, excess in zip(report.user_blocks, blame - blame.mean(), strict=True):
            self._own_db[user] = _MEMORY * self._own_db.get(user, 0.0) + step_db * excess
