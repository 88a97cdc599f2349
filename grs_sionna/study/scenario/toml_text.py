"""Reading TOML as editors save it, and finding the line of a key."""

import re
import tomllib
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

from grs_sionna.files.text import encoding_of
from grs_sionna.study.errors import InputError

MAX_FILE_BYTES = 2**20
MAX_KEYS = 10_000
"""Keys and table headers."""
MAX_VALUES = 100_000
"""Entries of lists and inline tables."""
MAX_NESTING = 16
"""Brackets inside each other, and the parts of a dotted key."""
MAX_DIGITS = 100

Key = tuple[str | int, ...]
"""The way to a value: table names, keys and list positions."""

_UNDECODED = re.compile("[\udc80-\udcff]")
# A string need not be closed. If it had to be, the search would start again at each later quote.
_STRINGS = (
    r'"""(?:[^"\\]|\\[\s\S]?|"(?!""))*+"{0,5}',
    r"'{3}(?:[^']|'(?!''))*+'{0,5}",
    r'"(?:[^"\\\n]|\\.?)*+"?',
    r"'[^'\n]*+'?",
)
_STRING_OR_COMMENT = f"({'|'.join(_STRINGS)}|#.*)"
_KEY = r"""(?:"[^"]*"|'[^']*'|[\w\-. \t])++"""
_HINTS = (
    (r"[\u2018\u2019\u201c\u201d\u201e]", 'Use straight quotes (").'),
    (r"[\u2212\u2013]", "Use a plain hyphen (-) as the minus sign."),
    (r'"[^"]*\\', "Write paths with forward slashes."),
    (r"""^[^="']*[^\w\s.\-\["'=][^=]*=|^[^="']*[^\x00-\x7f][^=]*=""", "Put this key in quotes."),
    (r"=\s*-?\d+,\d", "Use a decimal point, and brackets around a list."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=[\s\[]*[^\W\d]", "Put text in quotes."),
    (r"=\s*\[\s*-?[\d.]+[\s;:]+-?\d", "Separate the entries of a list with commas."),
)


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """A file's tables and its text."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path}: a scenario may have at most {MAX_FILE_BYTES // 2**20} MiB")
    text = _decode(path, raw)
    if excess := past_a_limit(text):
        raise InputError(f"{path}:{excess[0]}: {excess[1]}")
    try:
        return tomllib.loads(text), text
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(path, text, str(error))) from None


def past_a_limit(text: str) -> tuple[int, str] | None:
    """The line and the reason, if parsing would take too much time or memory. This check takes neither."""
    code = re.sub(_STRING_OR_COMMENT, lambda found: "s" + "\n" * found[0].count("\n"), text)

    def line(place: int) -> int:
        return code.count("\n", 0, place) + 1

    if number := re.search(rf"(?<!\w)\d\w{{{MAX_DIGITS}}}", code):
        return line(number.start()), f"a number may have at most {MAX_DIGITS} digits"
    depth, num_keys, num_values, num_parts, char = 0, 0, 0, 1, "\n"
    for mark in re.finditer(r"[\[\]{}=,.]|\n\s*", code):
        before, char = char, mark[0][0]
        num_keys += char == "=" or (before + char == "\n[" and depth == 0)
        num_values += char in ",["
        num_parts = num_parts + 1 if char == "." else 1
        depth = max(depth + (char in "[{") - (char in "]}"), 0)
        if num_parts > MAX_NESTING:
            return line(mark.start()), f"a key may have at most {MAX_NESTING} dotted parts"
        if depth > MAX_NESTING:
            return line(mark.start()), f"brackets may be nested at most {MAX_NESTING} deep"
        if num_keys > MAX_KEYS:
            return line(mark.start()), f"a scenario may have at most {MAX_KEYS:,} keys"
        if num_values > MAX_VALUES:
            return line(mark.start()), f"a scenario's lists may have at most {MAX_VALUES:,} entries in all"
    return None


def line_of(text: str, key: Key, spell: Callable[[Key], Key]) -> int | None:
    """The line that gives `key`, or else the nearest table around it. `spell` makes two keys comparable."""
    lines, key = _lines(text, spell), spell(key)
    return next((lines[key[:length]] for length in range(len(key), 0, -1) if key[:length] in lines), None)


@lru_cache(maxsize=1)
def _lines(text: str, spell: Callable[[Key], Key]) -> dict[Key, int]:
    return {spell(found): number for number, found in reversed(list(_keys(text)))}


def _decode(path: Path, raw: bytes) -> str:
    try:
        text = raw.decode(encoding_of(raw), "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"{path}: not a text file; a scenario is TOML, saved as UTF-8") from None
    text = re.sub(r"(?<!\r)\r++\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\0"))
    # Spaces pasted from a web page or a PDF look like any other.
    text = re.sub(_STRING_OR_COMMENT + r"|[^\S\n ]|[\u200b\ufeff]", lambda found: found[1] or " ", text)

    # A code page cannot be told from the bytes. That is harmless in a comment and nowhere else.
    code = re.sub(_STRING_OR_COMMENT, lambda found: "" if found[0][0] == "#" else found[0], text)
    if undecoded := _UNDECODED.search(code):
        number = code.count("\n", 0, undecoded.start()) + 1
        line = _shown(text.split("\n")[number - 1])
        raise InputError(f"{path}:{number}: unknown code page; save the file as UTF-8\n    {line}")
    return text


def _syntax_message(path: Path, text: str, reason: str) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", reason)
    number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    line = lines[number - 1]
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line[:200].split("#")[0])), "")
    if reason.startswith(("Cannot overwrite", "Cannot declare")):
        hint = "This key or table is given twice."
    reason = reason[: place.start()] if place else reason
    return f"{path}:{number}: not valid TOML ({reason:.200}). {hint}".rstrip() + f"\n    {_shown(line)}"


def _shown(line: str) -> str:
    return "".join(char if char.isprintable() else "?" for char in line.expandtabs(1).strip()[:200])


def _keys(text: str) -> Iterator[tuple[int, Key]]:
    """Each line that opens a table or sets a key. `tomllib` keeps no positions."""
    table: Key = ()
    repeats: dict[Key, int] = {}
    # What stands inside a string of several lines is no key.
    text = re.sub(_STRING_OR_COMMENT, lambda found: "\n" * found[0].count("\n") or found[0], text)
    for number, line in enumerate(text.split("\n"), 1):
        if "=" not in line and "[" not in line:
            continue
        if (header := re.match(rf"\s*(\[\[?)({_KEY})\]\]?\s*(#|$)", line)) and (name := _split(header[2])):
            table = name
            if header[1] == "[[":
                yield number, name
                repeats[name] = repeats.get(name, -1) + 1
                table = (*name, repeats[name])
            yield number, table
        elif (entry := re.match(rf"({_KEY})=", line)) and (name := _split(entry[1])):
            yield number, table + name


def _split(dotted: str) -> Key:
    try:
        nested: Any = tomllib.loads(f"{dotted} = 0")
    except tomllib.TOMLDecodeError:
        return ()
    parts = []
    while isinstance(nested, dict):
        [(name, nested)] = nested.items()
        parts.append(name)
    return tuple(parts)
