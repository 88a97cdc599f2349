"""From what people type to what the tables expect, and from pydantic's findings back to plain words."""

import difflib
import re
from collections.abc import Iterable, Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError

from grs_sionna.study.errors import BadKeyError
from grs_sionna.study.scenario.schema import Channel, Scenario
from grs_sionna.study.scenario.tables.sections import label
from grs_sionna.study.scenario.toml_text import MAX_NESTING, Key

LABEL_TABLES: tuple[Key, ...] = (
    ("requests",),
    ("weights",),
    ("min_rates",),
    ("link", "rate"),
    ("viewports", "directions_deg"),
)
"""The tables whose keys are people's own labels."""
MAX_FINDINGS = 8
"""How many faults are reported at once."""

_LINEAR = "that is 'noma' here, where each message unit has one beam and no message is split"
_SPLITTING = "rate splitting is '1l-rs' with one common layer, and 'grs' with a layer for any group of users"
_FIELD_TERMS = {
    **dict.fromkeys(("sdma", "mulp", "lp", "mumimo", "mumiso"), _LINEAR),
    **dict.fromkeys(("rsma", "rs", "ratesplitting"), _SPLITTING),
    **dict.fromkeys(("dpc", "capacity"), "'bound' gives the capacity bound, which no scheme can pass"),
    **dict.fromkeys(("scsic", "sic", "pdnoma"), "power-domain NOMA is 'noma-sic'"),
    **dict.fromkeys(("hierarchical", "hrsma", "2lrs"), "hierarchical rate splitting is 'hrs'"),
    **dict.fromkeys(("clusterednoma", "mimonoma"), "NOMA within clusters is 'noma-clustered'"),
    **dict.fromkeys(("oma", "fdma", "tdma"), "the orthogonal scheme is 'ofdma'"),
    **{
        term: f"that is a choice of beams: add curves = [{{ scheme = 'noma', solver = '{solver}' }}]"
        for term, solver in (("zf", "zf"), ("zfbf", "zf"), ("rzf", "rzf"), ("mmse", "rzf"), ("mrt", "mrt"))
    },
}
"""What papers call a scheme, without hyphens -> what to write. The nearest spelling would mislead."""


def _types(annotation: Any) -> Iterator[Any]:
    yield annotation
    for part in get_args(annotation):
        yield from _types(part)


def _tables(annotation: Any) -> list[type[BaseModel]]:
    return [kind for kind in _types(annotation) if isinstance(kind, type) and issubclass(kind, BaseModel)]


def _fields(table: type[BaseModel], prefix: Key = ()) -> Iterator[tuple[Key, Any]]:
    for name, field in table.model_fields.items():
        yield (*prefix, name), field.annotation
        for inner in _tables(field.annotation):
            yield from _fields(inner, (*prefix, name))


def _word(text: str) -> str:
    return re.sub(r"[\s-]+", "_", text.strip().casefold())


def _options(annotation: Any) -> list[Any]:
    return [option for kind in _types(annotation) if get_origin(kind) is Literal for option in get_args(kind)]


FIELDS = list(_fields(Scenario))
"""Every key of a scenario with its type. A key that several channel models have appears once for each."""
_CHOICES = {(key, _word(str(option))): option for key, kind in FIELDS for option in _options(kind)}
_SWITCHES = {key for key, kind in FIELDS if bool in _types(kind)} | {("link",)}


def spell(key: Iterable[str | int]) -> Key:
    """A key as the tables spell it. Dotted names are split, except for labels, which may have dots."""
    spelt: list[str | int] = []
    pending = list(key)
    while pending:
        part = pending.pop(0)
        if isinstance(part, int) or len(spelt) >= MAX_NESTING:  # No known key is that deep.
            spelt.append(part)
        elif tuple(name for name in spelt if name != "sweep") in LABEL_TABLES:
            spelt.append(",".join(user.strip() for user in part.strip("\"'").split(",")))
        else:
            head, *tail = part.split(".", 1)
            spelt.append(_word(head.strip("\"'")))
            pending[:0] = tail
    return tuple(spelt)


def respell(value: Any, key: Key = ()) -> Any:
    """`value`, found at `key`, with its keys and its named choices as the tables spell them."""
    field = tuple(part for part in key if isinstance(part, str))
    if isinstance(value, dict):
        table, seen = {}, set()
        for name, entry in value.items():
            if key in LABEL_TABLES:
                spelt = str(spell((*key, name))[-1]) if key[0] in ("weights", "min_rates", "link") else name
                same = _label(spelt, (*key, name))
            else:
                same = spelt = _word(name)
            if same in seen:
                raise BadKeyError((*key, name), "is given twice, in different spellings")
            seen.add(same)
            table[spelt] = respell(entry, (*key, spelt))
        return table
    if isinstance(value, list | tuple):
        return [respell(entry, (*key, position)) for position, entry in enumerate(value)]
    if isinstance(value, bool) and field not in _SWITCHES and is_known(field):
        raise BadKeyError(key, f"is not a switch, so it cannot be {str(value).lower()}")
    if isinstance(value, bool) and key == ("link",):
        return {} if value else None
    return _CHOICES.get((field, _word(value)), value) if isinstance(value, str) else value


def _label(name: str, key: Key) -> int | str:
    try:
        return label(name)
    except ValueError as error:
        raise BadKeyError(key[:-1], f"a label {error}") from None


def is_known(field: Key) -> bool:
    """Whether a scenario can have this key."""
    return any(field == key for key, _ in FIELDS) or field[:-1] in LABEL_TABLES


def suggestion(word: str, options: Iterable[str]) -> str:
    """A question that offers the option nearest to `word`, or else a list of them all."""
    options = list(dict.fromkeys(options))
    near = difflib.get_close_matches(word, options, n=1) or [one for one in options if one.startswith(word)]
    return f"did you mean {near[0]}?" if near else f"choose from {', '.join(options)}"


def explain(error: ValidationError, data: dict[str, Any]) -> list[BadKeyError]:
    """One finding for each bad key of `data`. Unknown keys come first, since they cause missing ones."""
    found: dict[Key, str] = {}
    items = sorted(error.errors(include_url=False), key=lambda item: item["type"] != "extra_forbidden")
    for item in items[: 10 * MAX_FINDINGS]:  # One fault may be found in each member of a union.
        key, context, kind = _in_data(item["loc"], data), item.get("ctx", {}), item["type"]
        if isinstance(cause := context.get("error"), BadKeyError):
            key, reason = key + cause.key, str(cause)
        elif cause is not None:
            reason = str(cause)
        elif kind == "extra_forbidden":
            reason = _unknown(key, data)
        elif kind == "missing" and isinstance(item["loc"][-1], int):
            reason = f"has too few entries, got {item['input']!r}"
        elif kind == "missing":
            key, reason = (*key, item["loc"][-1]), "is missing"
            if any(other.endswith(f"did you mean {key[-1]}?") for other in found.values()):
                continue
        elif kind in ("union_tag_invalid", "union_tag_not_found"):
            key = (*key, "model")
            reason = _not_a_choice(key, context["tag"]) if "tag" in context else "is missing"
        elif kind == "literal_error":
            reason = _not_a_choice(key, item["input"])
        else:
            wanted = {"tuple_type": "should be a list in brackets", "model_type": "should be a table"}
            said = re.sub(r"^\w+ | after validation|, unable to parse.*", "", item["msg"])
            reason = (
                f"{wanted.get(kind, said.replace('valid dictionary', 'table'))}, got {item['input']!r:.80}"
            )
        found.setdefault(key, reason)
    # Where a key takes a number or a list, a bad entry of the list also fails as "not a number".
    deepest = [key for key in found if not any(other != key and other[: len(key)] == key for other in found)]
    return [BadKeyError(key, found[key]) for key in deepest[:MAX_FINDINGS]]


def _in_data(location: Key, data: Any) -> Key:
    """Pydantic's location without the names that it adds for the members of a union."""
    key: Key = ()
    for part in location:
        if (isinstance(data, dict) and part in data) or (isinstance(data, list) and part in range(len(data))):
            key, data = (*key, part), data[part]  # type: ignore[index]
    return key


def _not_a_choice(key: Key, value: Any) -> str:
    field = tuple(part for part in key if isinstance(part, str))
    term = re.sub(r"[\W_]", "", str(value).casefold())
    if field[-1] in ("schemes", "scheme") and term in _FIELD_TERMS:
        return f"cannot be {value!r}; {_FIELD_TERMS[term]}"
    options = [repr(option) for (owner, _), option in _CHOICES.items() if owner == field]
    return f"cannot be {value!r:.80}; {suggestion(repr(value)[:80], options)}"


def _unknown(key: Key, data: dict[str, Any]) -> str:
    *table, name = (part for part in key if isinstance(part, str))
    known = [str(field[-1]) for field, _ in FIELDS if list(field[:-1]) == table] + (
        [] if table else ["sweep"]
    )
    if table == ["channel"]:
        model = data["channel"]["model"]
        own = next(one for one in _tables(Channel) if model in _options(one.model_fields["model"].annotation))
        if name in known:
            return f"the model {model} has no such key; its keys are {', '.join(own.model_fields)}"
        known = list(own.model_fields)
    homes = (field[:-1] for field, _ in FIELDS if field[-1] == name and "select" not in field[:-1])
    if home := next(homes, None):
        return f"belongs under [{'.'.join(map(str, home))}]"
    if name in Scenario.model_fields:
        return "belongs at the top of the file, above the first [table]"
    return f"unknown key; {suggestion(name[:80], known)}"
