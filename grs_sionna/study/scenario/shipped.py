"""The scenarios that come with the package."""

import os
from pathlib import Path

from grs_sionna.study.errors import InputError

_PACKAGE = Path(__file__).parents[2]
# A wheel has them inside the package, and a checkout beside it.
_FOLDER = _PACKAGE / "scenarios" if (_PACKAGE / "scenarios").is_dir() else _PACKAGE.parent / "scenarios"


def shipped_scenarios() -> dict[str, Path]:
    """Name -> file."""
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"), key=lambda path: path.stem)}


def shipped_traces() -> dict[str, Path]:
    """File name -> file."""
    return {path.name: path for path in _FOLDER.glob("*.csv")}


def find_scenario(name: str) -> Path:
    """The file called `name`, or else the shipped scenario of that name."""
    from grs_sionna.study.scenario.spelling import suggestion

    path, shipped = Path(os.path.expanduser(name)), shipped_scenarios()
    if os.path.exists(path) and not path.is_dir():  # Unlike Path's, it takes a name that is too long.
        return path
    if name.casefold() in shipped:
        return shipped[name.casefold()]
    raise InputError(f"{name} is neither a file nor a shipped scenario; {suggestion(name, shipped)}")
