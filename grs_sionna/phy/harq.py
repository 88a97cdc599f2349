"""HARQ with incremental redundancy, for layers that several users decode and cancel.

A layer's payload in a slot is one transport block. Acknowledgements are free of errors, and arrive before the
next slot. A retransmission takes all the resources of its layer in a slot, in place of new bits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from grs_sionna._arrays import Bits, Index, Mask
from grs_sionna.coding.block_code import Decoded
from grs_sionna.coding.blocks import Blocks
from grs_sionna.phy.decoding import Attempt, Listener, Strategy
from grs_sionna.phy.frame.estimation import Reception
from grs_sionna.phy.frame.layout import LayerLayout
from grs_sionna.phy.frame.loading import Loading
from grs_sionna.phy.frame.report import Report, Scoreboard, missed_blocks
from grs_sionna.splitting.demand import Demand, Group

LIFETIME = 32
"""The slots after which a block is given up, also if its layer was not there to resend it. It bounds the
receptions that users keep."""


@dataclass(eq=False)
class _Process:
    """A transport block on its way.

    Attributes:
        payloads: its bits of each message unit, `[units]`.
        bits, blocks: those bits, as in the frame and as code blocks.
        layout: that of its last transmission.
        attempts: the index of each of its users -> what that user has of it.
        credited: the bits of each unit that have been counted as delivered.
    """

    layer: Group
    payloads: Index
    bits: Bits
    blocks: Bits
    layout: LayerLayout
    first_slot: int
    attempts: dict[int, Attempt]
    credited: Index
    num_transmissions: int = 0

    @property
    def lacking(self) -> list[int]:
        return [k for k, attempt in self.attempts.items() if not attempt.is_done]


class Harq:
    """Both ends of HARQ over consecutive slots. Each slot is a call of `schedule`, and one of `receive`."""

    def __init__(self, demand: Demand, max_transmissions: int, strategy: Strategy) -> None:
        self._demand, self._max_transmissions, self._strategy = demand, max_transmissions, strategy
        self._pending: list[_Process] = []
        self._on_air: list[_Process] = []
        self._listeners: list[list[Listener]] = [[] for _ in demand.users]

    def schedule(self, loading: Loading, slot: int, rng: np.random.Generator) -> tuple[Loading, Bits]:
        """The loading and the frame to send, with retransmissions in place of some layers' new bits."""
        resent = self._to_resend(loading.layers)
        if resent:
            payloads = loading.payloads.copy()
            for layer, process in resent.items():
                payloads[loading.layers.index(layer)] = process.payloads
            earlier = {layer: process.layout for layer, process in resent.items()}
            loading = replace(loading, payloads=payloads, earlier=earlier)
        frame = rng.integers(0, 2, loading.num_bits, dtype=np.uint8)
        self._on_air = []
        for layer, payload, layout in zip(
            loading.layers, loading.payloads, loading.layout.layers, strict=True
        ):
            if layer in resent:
                process = resent[layer]
                frame[layout.carries], process.layout = process.bits, layout
            else:
                attempts = {k: Attempt() for k, user in enumerate(self._demand.users) if user in layer}
                bits, nothing = frame[layout.carries], np.zeros_like(payload)
                process = _Process(
                    layer, payload, bits, layout.segment(frame), layout, slot, attempts, nothing
                )
                self._pending.append(process)
            process.num_transmissions += 1
            self._on_air.append(process)
        return loading, frame

    def receive(
        self, loading: Loading, heard: Sequence[Reception], slot: int
    ) -> tuple[list[dict[int, Decoded]], Report]:
        """What each user now has of this frame's layers, and all that has arrived with this slot."""
        decoded: list[dict[int, Decoded]] = [{} for _ in self._demand.users]
        for k, reception in enumerate(heard):
            attempts = {g: self._on_air[g].attempts[k] for g in loading.orders[k]}
            listener = Listener(loading, reception, attempts)
            listener.decode(self._strategy)
            self._listeners[k].append(listener)
            while behind := [one for one in self._listeners[k] if one.has_news]:
                behind[0].decode(self._strategy)
            decoded[k] = {g: attempt.result for g, attempt in attempts.items() if attempt.result}
        return decoded, self._settle(loading, slot)

    def _to_resend(self, layers: Sequence[Group]) -> dict[Group, _Process]:
        """Each layer's oldest block, but none whose users may yet decode it after cancelling another."""
        resent: dict[Group, _Process] = {}
        for process in sorted(self._pending, key=lambda one: (-len(one.layer), one.first_slot)):
            is_free = process.layer in layers and process.layer not in resent
            if is_free and self._may_resend(process) and not self._waits_for(process, list(resent.values())):
                resent[process.layer] = process
        return resent

    def _may_resend(self, process: _Process) -> bool:
        return process.num_transmissions < self._max_transmissions

    def _waits_for(self, process: _Process, others: Sequence[_Process]) -> bool:
        """Whether each user who lacks the block met it behind one of the `others`, which it lacks too."""
        return all(
            any(self._is_behind(k, process, other) for other in others if k in other.attempts)
            for k in process.lacking
        )

    def _is_behind(self, k: int, process: _Process, other: _Process) -> bool:
        later, earlier = process.attempts[k], other.attempts[k]
        queues = (listener.open_attempts for listener in self._listeners[k])
        return any(later in queue and earlier in queue[: queue.index(later)] for queue in queues)

    def _settle(self, loading: Loading, slot: int) -> Report:
        """Count what has arrived, and let go of the blocks that are done or lost."""
        scoreboard, delays, num_lost = Scoreboard(self._demand), [], 0
        scoreboard.spend(loading)
        hopeful = [process for process in self._pending if self._may_resend(process)]
        for process in list(self._pending):
            missed, age = self._missed(process), slot - process.first_slot + 1
            arrived = scoreboard.arrived(process.layout, missed)
            scoreboard.deliver(arrived - process.credited)
            process.credited = arrived
            if age == 1:
                scoreboard.count(process.layer, missed.any(axis=1, keepdims=True))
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

    def _missed(self, process: _Process) -> Mask:
        results = {k: attempt.result for k, attempt in process.attempts.items() if attempt.result}
        return missed_blocks(process.layout, process.blocks, results, len(self._demand.users))

    def _forget_receptions(self) -> None:
        for k, listeners in enumerate(self._listeners):
            wanted = {process.attempts[k] for process in self._pending if k in process.attempts}
            listeners[:] = [one for one in listeners if not wanted.isdisjoint(one.open_attempts)]
