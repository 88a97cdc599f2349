"""HARQ with incremental redundancy, for layers that several users decode and cancel.

A layer's new bits in a slot are one transport block. Acknowledgements are free of errors, and arrive before
the next slot. A retransmission takes some of its layer's OFDM symbols, and new bits get the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Bits, Complex, Index
from grs_sionna.coding.block_code import Decoded
from grs_sionna.coding.blocks import Blocks
from grs_sionna.link.frame.layout import LayerLayout
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.frame.time_sharing import resent, shortened
from grs_sionna.link.receiving.decoding import Attempt, Listener, Strategy
from grs_sionna.link.receiving.estimation import GainEstimate, Reception
from grs_sionna.link.reports.report import Report, Scoreboard, missed_blocks
from grs_sionna.splitting.demand import Demand, Group, User

LIFETIME = 32
"""The slots after which a block is given up, also if its layer was not there to resend it. It bounds the
receptions that users keep."""
_FIRST_INCREMENT = 1 / 8
"""The size of a first retransmission, as a share of the symbols that its block would need if it were new.
Most blocks fail narrowly. Each further one is twice as long, and the last has the full size."""


@dataclass(eq=False)
class _Process:
    """A transport block on its way.

    Attributes:
        blocks: its bits, `[code blocks, payload]`.
        layout: that of its last transmission.
        attempts: each of its users -> what that user has of it.
        credited: the bits of each unit that have been counted as delivered.
    """

    layer: Group
    blocks: Bits
    layout: LayerLayout
    first_slot: int
    attempts: dict[User, Attempt]
    credited: Index
    num_transmissions: int = 1

    @property
    def lacking(self) -> list[User]:
        return [user for user, attempt in self.attempts.items() if not attempt.is_done]

    def results(self, users: Sequence[User]) -> dict[int, Decoded]:
        """By the position in `users`."""
        return {users.index(user): one.result for user, one in self.attempts.items() if one.result}


class _Part(NamedTuple):
    """A transmission of a block on some symbols of layer `g` of a loading."""

    process: _Process
    g: int
    symbols: range


class Harq:
    """Both ends of HARQ over consecutive slots. Each slot is a call of `schedule`, and one of `receive`."""

    def __init__(self, demand: Demand, max_transmissions: int, strategy: Strategy) -> None:
        self._demand, self._max_transmissions, self._strategy = demand, max_transmissions, strategy
        self._pending: list[_Process] = []
        self._on_air: list[_Part] = []
        self._listeners: dict[User, list[Listener]] = {user: [] for user in demand.users}

    def schedule(self, loading: Loading, frame: Bits, slot: int) -> Complex:
        """The symbols `[layers, resource elements]`: retransmissions, and as much of the frame as fits."""
        self._on_air = []
        # Users decode the larger groups first, so those layers decide which others can wait.
        for g in sorted(range(len(loading.layers)), key=lambda g: -len(loading.layers[g])):
            parts = self._retransmissions(loading, g)
            rest = range(parts[-1].symbols.stop if parts else 0, loading.num_symbols)
            layout = shortened(loading, g, rest)
            if layout is None:
                parts[-1] = parts[-1]._replace(symbols=range(parts[-1].symbols.start, rest.stop))
            for process, _, symbols in parts:
                process.layout = resent(process.layout, loading, g, symbols)
                process.num_transmissions += 1
            if layout is not None:
                parts.append(_Part(self._start(loading.layers[g], layout, frame, slot), g, rest))
            self._on_air += parts
        x = np.zeros(
            (len(loading.layers), loading.num_data_elements * loading.sent_streams.per_layer), dtype=complex
        )
        for process, g, _ in self._on_air:
            x[g] += process.layout.symbols_of(process.blocks)
        return x

    def receive(self, loading: Loading, heard: Sequence[Reception], slot: int) -> Report:
        """All that has arrived with this slot."""
        layouts = [part.process.layout for part in self._on_air]
        for user, order, reception in zip(loading.demand.users, loading.orders, heard, strict=False):
            attempts = {
                i: part.process.attempts[user]
                for g in order
                for i, part in enumerate(self._on_air)
                if part.g == g
            }
            listener = Listener(layouts, self._by_part(reception), attempts)
            listener.decode(self._strategy)
            self._listeners[user].append(listener)
            while behind := [one for one in self._listeners[user] if one.has_news]:
                behind[0].decode(self._strategy)
        return self._settle(loading, slot)

    def waiting(self, slot: int) -> dict[Group, int]:
        """Message unit -> the age after this slot of its oldest block that is to be sent again."""
        ages = {}
        for process in filter(self._may_resend, reversed(self._pending)):
            for u in np.flatnonzero(process.layout.parts > process.credited):
                ages[self._demand.units[u]] = slot - process.first_slot + 1
        return ages

    def new_bits(self, loading: Loading, frame: Bits) -> tuple[Bits, Bits]:
        """The bits of the frame that were sent, and each user's copy of those that it asked for."""
        was_sent, copies = np.zeros(len(frame), dtype=bool), np.zeros(loading.wanted.shape, dtype=np.uint8)
        for process in (part.process for part in self._on_air if part.process.num_transmissions == 1):
            was_sent[process.layout.carries] = True
            for k, result in process.results(loading.demand.users).items():
                copies[k, process.layout.carries] = process.layout.join(result.payload)
        return frame[was_sent], (copies * loading.wanted)[:, was_sent]

    def _start(self, layer: Group, layout: LayerLayout, frame: Bits, slot: int) -> _Process:
        attempts = {user: Attempt() for user in self._demand.users if user in layer}
        process = _Process(layer, layout.segment(frame), layout, slot, attempts, np.zeros_like(layout.parts))
        self._pending.append(process)
        return process

    def _retransmissions(self, loading: Loading, g: int) -> list[_Part]:
        """The layer's oldest blocks, but none whose users may yet decode it after cancelling another."""
        parts: list[_Part] = []
        others, start = [part.process for part in self._on_air], 0
        for process in self._pending:
            is_due = process.layer == loading.layers[g] and self._may_resend(process)
            if not is_due or self._waits_for(process, others):
                continue
            needed = self._increment(process) * len(process.layout.carries) / loading.payloads[g].sum()
            length = min(max(round(needed * loading.num_symbols), 1), loading.num_symbols)
            has_room = length * loading.active[g].sum() >= process.layout.num_blocks
            if has_room and start + length <= loading.num_symbols:
                parts.append(_Part(process, g, range(start, start + length)))
                start += length
        return parts

    def _increment(self, process: _Process) -> float:
        if process.num_transmissions + 1 == self._max_transmissions:
            return 1.0
        return min(_FIRST_INCREMENT * 2.0 ** (process.num_transmissions - 1), 1.0)

    def _by_part(self, reception: Reception) -> Reception:
        """With a gain for each part in place of each layer. It is 0 outside the part's symbols."""
        gain = reception.estimate.gain[..., [part.g for part in self._on_air], :]
        if any(part.symbols.start for part in self._on_air):
            symbols = range(reception.shape[1])
            is_sent = np.array([[symbol in part.symbols for part in self._on_air] for symbol in symbols])
            gain = gain * is_sent[..., None]
        return replace(reception, estimate=GainEstimate(gain, reception.estimate.floor))

    def _may_resend(self, process: _Process) -> bool:
        return process.num_transmissions < self._max_transmissions

    def _waits_for(self, process: _Process, others: Sequence[_Process]) -> bool:
        """Whether each user who lacks the block met it behind one of the `others`, which it lacks too."""
        return all(
            any(self._is_behind(user, process, other) for other in others if user in other.attempts)
            for user in process.lacking
        )

    def _is_behind(self, user: User, process: _Process, other: _Process) -> bool:
        later, earlier = process.attempts[user], other.attempts[user]
        queues = (listener.open_attempts for listener in self._listeners[user])
        return any(later in queue and earlier in queue[: queue.index(later)] for queue in queues)

    def _settle(self, loading: Loading, slot: int) -> Report:
        """Count what has arrived, and let go of the blocks that are done or lost."""
        scoreboard, delays, num_lost = Scoreboard(self._demand), [], 0
        scoreboard.spend(loading)
        users = self._demand.users
        hopeful = [process for process in self._pending if self._may_resend(process)]
        for process in list(self._pending):
            missed = missed_blocks(process.layout, process.blocks, process.results(users), len(users))
            age = slot - process.first_slot + 1
            arrived = scoreboard.arrived(process.layout, missed)
            scoreboard.deliver(arrived - process.credited)
            process.credited = arrived
            if age == 1:
                scoreboard.count(process.layer, np.asarray(missed.any(axis=1, keepdims=True)))
            has_a_chance = age < LIFETIME and (process in hopeful or self._waits_for(process, hopeful))
            if process.lacking and has_a_chance:
                continue
            self._pending.remove(process)
            if missed.any():
                num_lost += 1
            else:
                delays.append(age)
        self._forget_receptions()
        settled = Blocks(len(delays) + num_lost, num_lost)
        return replace(scoreboard.report(), settled=settled, total_delay=sum(delays))

    def _forget_receptions(self) -> None:
        for user, listeners in self._listeners.items():
            wanted = {process.attempts[user] for process in self._pending if user in process.attempts}
            listeners[:] = [one for one in listeners if not wanted.isdisjoint(one.open_attempts)]
