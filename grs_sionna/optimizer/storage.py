"""Designs on disk. `docs/formats.md` describes both formats."""

import json
import math
import zipfile
import zlib
from collections.abc import Hashable
from os import PathLike
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from grs_sionna._arrays import count
from grs_sionna._atomic import replacing
from grs_sionna.optimizer.design import Design, StopReason
from grs_sionna.splitting.clusters import checked_clusters
from grs_sionna.splitting.demand import Demand
from grs_sionna.splitting.hardware import checked_limits

FORMAT = 3
"""Format 2 adds a noise power for each user, bundles and antenna limits, and format 3 receive antennas and
streams. A design gets the lowest that holds it."""
_NAMES = ("scheme", "decoding", "objective_name", "solver")
_NUMBERS = ("objective", "power", "gap_db", "kkt_residual", "standard_error")


def save_design(design: Design, path: str | PathLike[str]) -> None:
    """Write a design to `path` as a NumPy archive (`.npz`) that this and every later release can load.

    Labels of users and messages may be strings, numbers, None, and tuples or frozensets of those.

    >>> import tempfile
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), [[[1, 1j, -1]]]
    >>> design = grs.optimize(demand, h, power=1.0, no=1.0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     grs.save_design(design, f"{folder}/design.npz")
    ...     loaded = grs.load_design(f"{folder}/design.npz")
    >>> loaded.rates == design.rates
    True
    """
    if Path(path).suffix.lower() == ".mat":
        raise ValueError(f"path must not end in .mat, got {str(path)!r}: use export_design for MATLAB")
    with replacing(Path(path)) as file:
        write_design(design, file)


def load_design(path: str | PathLike[str]) -> Design:
    """Read a design that `save_design` wrote. Nothing in the file is unpickled or run.

    >>> import tempfile
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), [[[1, 1j, -1]]]
    >>> design = grs.optimize(demand, h, power=1.0, no=1.0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     grs.save_design(design, f"{folder}/design.npz")
    ...     loaded = grs.load_design(f"{folder}/design.npz")
    >>> loaded.w.shape
    (1, 1, 3)
    """
    with Path(path).open("rb") as file:
        try:
            return read_design(file)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def export_design(design: Design, path: str | PathLike[str]) -> None:
    """Write a design as a MATLAB file, with indices from 1 and labels as text.

    The file cannot be loaded back. It has `format`, `w`, `layer_rates`, `history`, the texts and numbers of a
    stored design's header, and these.

    Variables:
        users: the labels as text, `[users]`.
        unit_users, layer_users: membership, `[units, users]` and `[layers, users]`.
        weights, min_rates, rates, rate_errors: `[units]`.
        bundle, power_per_antenna: as in `Design`. The latter is empty without a limit.
        split: the part of each unit's rate on each layer, `[units, layers]`.
        decoding_order: layer indices from 1, padded with 0, `[users, layers]`.
        cluster_users: membership, `[clusters, users]`, if clusters were named.
        rx_antennas: if the design has them.

    >>> import tempfile
    >>> import grs_sionna as grs
    >>> from scipy.io import loadmat
    >>> demand, h = grs.Demand({"ann": ["film"]}), [[[1, 1j, -1]]]
    >>> design = grs.optimize(demand, h, power=1.0, no=1.0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     grs.export_design(design, f"{folder}/design.mat")
    ...     loadmat(f"{folder}/design.mat")["w"].shape
    (1, 1, 3)
    """
    from scipy.io import savemat

    demand = design.demand
    order = np.zeros((len(demand.users), len(design.layers)))
    for k, user in enumerate(demand.users):
        decoded = [design.layers.index(layer) + 1 for layer in design.decoding_order[user]]
        order[k, : len(decoded)] = decoded
    variables = {
        "format": float(_format(design)),
        "no": design.no,
        "bundle": float(design.bundle),
        "power_per_antenna": np.array(design.power_per_antenna or [], dtype=float),
        "users": np.array([str(user) for user in demand.users], dtype=object),
        "unit_users": demand.membership(demand.units).T,
        "layer_users": demand.membership(design.layers).T,
        "weights": [demand.weights[unit] for unit in demand.units],
        "min_rates": [demand.min_rates[unit] for unit in demand.units],
        "w": design.w,
        "layer_rates": design.layer_rates,
        "rates": [design.rates[unit] for unit in demand.units],
        "rate_errors": [design.rate_errors.get(unit, math.nan) for unit in demand.units],
        "split": [[design.split[unit].get(layer, 0.0) for layer in design.layers] for unit in demand.units],
        "decoding_order": order,
        "stop_reason": design.stop_reason.value,
        "history": np.array(design.history),
        **{name: getattr(design, name) for name in _NAMES + _NUMBERS},
    }
    if design.clusters:
        variables["cluster_users"] = demand.membership(design.clusters).T
    if design.rx_antennas:
        variables["rx_antennas"] = float(design.rx_antennas)
    with replacing(Path(path)) as file:
        savemat(cast(Any, file), variables, oned_as="column")


def write_design(design: Design, file: IO[bytes]) -> None:
    """`save_design` for an open file."""
    demand = design.demand
    index = {layer: g for g, layer in enumerate(design.layers)}
    header = {
        "format": _format(design),
        "no": design.no,
        "requests": [[_encode(user), [*map(_encode, demand.requests[user])]] for user in demand.users],
        "layers": [demand.positions(layer) for layer in design.layers],
        "units": [
            {
                "users": demand.positions(unit),
                "weight": demand.weights[unit],
                "min_rate": demand.min_rates[unit],
                "rate": float(design.rates[unit]),
                "rate_error": _written(design.rate_errors.get(unit, math.nan)),
                "split": [[index[layer], float(rate)] for layer, rate in design.split[unit].items()],
            }
            for unit in demand.units
        ],
        "decoding_order": [[index[layer] for layer in design.decoding_order[user]] for user in demand.users],
        "stop_reason": design.stop_reason.value,
        **{name: getattr(design, name) for name in _NAMES},
        **{name: _written(getattr(design, name)) for name in _NUMBERS},
    }
    if header["format"] > 1:
        header |= {"bundle": design.bundle, "power_per_antenna": design.power_per_antenna}
    if design.clusters:
        header["clusters"] = [demand.positions(cluster) for cluster in design.clusters]
    if header["format"] > 2:
        header["rx_antennas"] = design.rx_antennas
    history = np.array(design.history, dtype=float)
    np.savez(file, header=json.dumps(header), w=design.w, layer_rates=design.layer_rates, history=history)


def read_design(file: IO[bytes]) -> Design:
    """`load_design` for an open file."""
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            if header["format"] <= FORMAT:
                return _design(header, archive)
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"not a design written by save_design, or a damaged one ({error})") from None
    raise ValueError(
        f"the design has format {header['format']}, and this release reads up to {FORMAT}: upgrade"
    )


def _design(header: dict[str, Any], arrays: Any) -> Design:
    requests = {_decode(user): [*map(_decode, wanted)] for user, wanted in header["requests"]}
    users = list(requests)
    layers = tuple(frozenset(users[k] for k in members) for members in header["layers"])
    units = {frozenset(users[k] for k in unit["users"]): unit for unit in header["units"]}
    w, layer_rates = arrays["w"], arrays["layer_rates"]
    rx_antennas = count("rx_antennas", header["rx_antennas"]) if header["format"] > 2 else None
    if w.ndim != (4 if rx_antennas else 3) or len(w) != len(layers) or layer_rates.shape != (len(layers),):
        raise ValueError(f"its arrays do not fit its {len(layers)} layers")
    scalars: dict[str, Any] = {name: str(header[name]) for name in _NAMES}
    scalars |= {name: _read(({"standard_error": None} | header)[name]) for name in _NUMBERS}
    if "clusters" in header:
        named = [frozenset(users[k] for k in members) for members in header["clusters"]]
        scalars["clusters"] = checked_clusters(Demand(requests), named)
    return Design(
        demand=Demand(
            requests,
            weights={group: unit["weight"] for group, unit in units.items()},
            min_rates={group: unit["min_rate"] for group, unit in units.items()},
        ),
        layers=layers,
        w=w,
        layer_rates=layer_rates,
        rates={group: unit["rate"] for group, unit in units.items()},
        split={group: {layers[g]: rate for g, rate in unit["split"]} for group, unit in units.items()},
        decoding_order={
            user: tuple(layers[g] for g in order)
            for user, order in zip(users, header["decoding_order"], strict=True)
        },
        no=tuple(map(float, header["no"])) if isinstance(header["no"], list) else float(header["no"]),
        rate_errors={group: _read(unit.get("rate_error")) for group, unit in units.items()},
        stop_reason=StopReason(header["stop_reason"]),
        history=tuple(arrays["history"].tolist()),
        bundle=count("bundle", header.get("bundle", 1)),
        power_per_antenna=checked_limits(header.get("power_per_antenna")),
        rx_antennas=rx_antennas,
        **scalars,
    )


def _format(design: Design) -> int:
    if design.rx_antennas:
        return 3
    return 2 if isinstance(design.no, tuple) or design.bundle > 1 or design.power_per_antenna else 1


def _written(value: float) -> float | None:
    """JSON has no NaN."""
    return None if math.isnan(value) else float(value)


def _read(value: float | None) -> float:
    return math.nan if value is None else float(value)


def _encode(label: Hashable) -> Any:
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple):
        return [*map(_encode, label)]
    if isinstance(label, frozenset):
        return {"set": sorted(map(_encode, label), key=repr)}
    if label is None or isinstance(label, str | int | float):
        return label
    raise ValueError(
        f"the label {label!r} cannot be saved: use strings, numbers, None, or tuples or frozensets of those"
    )


def _decode(label: Any) -> Hashable:
    if isinstance(label, list):
        return tuple(map(_decode, label))
    return frozenset(map(_decode, label["set"])) if isinstance(label, dict) else label
