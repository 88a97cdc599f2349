"""Who asks for what: requests, and the message units that they define."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from grs_sionna._arrays import Mask, number

User = Hashable
Group = frozenset[User]
"""A set of users. It names a message unit (who asked for it) or a layer (who decodes it)."""


class Demand:
    """The users' requests, partitioned into message units.

    A message unit holds the messages that exactly one group of users asks for, and is named by that group.

    Args:
        requests: user -> the messages that it requests. Labels are any hashable values.
        weights: message unit -> its weight in the objective. Others weigh 1. A unit is given as a
            collection of users, or as one user.
        min_rates: message unit -> the least rate that it must get, in bit/s/Hz. Others need none.

    Attributes:
        users: the users, in the order of `requests`. Every array follows this order.
        units: the message units, smallest group first.
        messages: message unit -> its messages.
        requests, weights, min_rates: as above, with an entry for every user or unit.

    >>> import grs_sionna as grs
    >>> demand = grs.Demand({1: [1, 2, 5, 6], 2: [2, 3, 6, 7]}, weights={(1, 2): 2.0})
    >>> {demand.name(unit): demand.messages[unit] for unit in demand.units}
    {'1': (1, 5), '2': (3, 7), '1,2': (2, 6)}
    """

    def __init__(
        self,
        requests: Mapping[Any, Iterable[Hashable]],
        weights: Mapping[Any, float] | None = None,
        min_rates: Mapping[Any, float] | None = None,
    ) -> None:
        if not isinstance(requests, Mapping) or not requests:
            raise ValueError(f"requests must map at least one user to its messages, got {requests!r}")
        self.requests: dict[User, tuple[Hashable, ...]] = {
            user: _messages(user, wanted) for user, wanted in requests.items()
        }
        self.users: tuple[User, ...] = tuple(self.requests)
        self._position = {user: k for k, user in enumerate(self.users)}

        audience: dict[Hashable, list[User]] = {}
        for user, wanted in self.requests.items():
            for message in wanted:
                audience.setdefault(message, []).append(user)
        contents: dict[Group, list[Hashable]] = {}
        for message, members in audience.items():
            contents.setdefault(frozenset(members), []).append(message)

        self.units: tuple[Group, ...] = self.ordered(contents)
        self.messages = {unit: tuple(contents[unit]) for unit in self.units}
        self.weights = self._per_unit("weights", weights, default=1.0)
        self.min_rates = self._per_unit("min_rates", min_rates, default=0.0)
        self.check()

    def positions(self, group: Group) -> list[int]:
        """The array indices of a group's users, ascending."""
        return sorted(self._position[user] for user in group)

    def name(self, group: Group) -> str:
        """A unit's or a layer's name in tables and plots: its users, joined by commas."""
        return ",".join(str(self.users[k]) for k in self.positions(group))

    def ordered(self, groups: Iterable[Group]) -> tuple[Group, ...]:
        """The distinct groups, by size and then by the order of the users."""
        return tuple(sorted(set(groups), key=lambda group: (len(group), self.positions(group))))

    def membership(self, groups: Sequence[Group]) -> Mask:
        """Which user belongs to which group: `[users, groups]`."""
        return np.array([[user in group for group in groups] for user in self.users], dtype=bool)

    def group(self, members: Any, argument: str = "group") -> Group:
        """Read a collection of users, or one user, as a group. Errors name `argument`."""
        try:
            group = frozenset([members] if self.is_user(members) or isinstance(members, str) else members)
        except TypeError:
            group = frozenset()
        if not group or not group <= self._position.keys():
            raise ValueError(f"{argument} names {members!r}, but the users are {list(self.users)}")
        return group

    def is_user(self, value: Any) -> bool:
        """Whether `value` is the label of one of the users."""
        return isinstance(value, Hashable) and value in self._position

    def check(self) -> None:
        """Raise a `ValueError` if `weights` or `min_rates` were changed to something that cannot be."""
        for name, values in (("weights", self.weights), ("min_rates", self.min_rates)):
            if not isinstance(values, Mapping) or values.keys() != set(self.units):
                raise ValueError(
                    f"demand.{name} was changed, and no longer has one entry for each of demand.units. "
                    f"Make a new Demand(requests, {name}=...) instead"
                )
            for unit, value in values.items():
                if not (isinstance(value, float) and 0 <= value < np.inf):
                    number(f"demand.{name} of ({self.name(unit)})", value, allow_zero=True)
        if not any(self.weights.values()):
            raise ValueError("weights must be positive for at least one message unit, but all are zero")

    def _per_unit(self, name: str, given: Mapping[Any, float] | None, default: float) -> dict[Group, float]:
        if given is not None and not isinstance(given, Mapping):
            raise ValueError(f"{name} must map message units to numbers, got {given!r}")
        values: dict[Group, float] = {}
        for key, value in (given or {}).items():
            unit = self.group(key, name)
            if unit not in self.messages:
                known = ", ".join(f"({self.name(other)})" for other in self.units)
                raise ValueError(
                    f"{name} names {key!r}, but no message is requested by exactly those users; "
                    f"the message units are {known}"
                )
            if unit in values:
                raise ValueError(f"{name} names the message unit ({self.name(unit)}) twice")
            values[unit] = number(f"{name}[{key!r}]", value, allow_zero=True)
        return {unit: values.get(unit, default) for unit in self.units}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Demand) and self.users == other.users and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.users, self.units))

    def __repr__(self) -> str:
        text = f"Demand({self.requests!r}"
        for name, values, default in (("weights", self.weights, 1), ("min_rates", self.min_rates, 0)):
            given = {
                tuple(self.users[k] for k in self.positions(unit)): value
                for unit, value in values.items()
                if value != default
            }
            text += f", {name}={given!r}" if given else ""
        return text + ")"


def _messages(user: User, wanted: Any) -> tuple[Hashable, ...]:
    problem = f"requests[{user!r}] must be a list of message labels, got {wanted!r}"
    if isinstance(wanted, str | bytes):
        raise ValueError(problem)
    try:
        messages = tuple(dict.fromkeys(wanted))
    except TypeError:
        raise ValueError(problem) from None
    if not messages:
        raise ValueError(f"requests[{user!r}] is empty: every user must request at least one message")
    if isinstance(wanted, set | frozenset):  # The order of a set of strings changes between processes.
        return tuple(sorted(messages, key=repr))
    return messages
