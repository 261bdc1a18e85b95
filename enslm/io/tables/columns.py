"""What the columns of an observation table mean."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from ...core.errors import InputError, nearest
from ...grids.coordinates import plain, role_of_name
from ..options import Option

ALIASES = {
    "value": "value values val obs observation observations observed obsvalue obsval measurement measured data",
    "std": "std sd sigma stdev stddev standarddeviation error err errors obserror obserr obsstd errorstd errorsd "
    "uncertainty stderr standarderror valuestd σ",  # noqa: RUF001
    "variance": "variance errorvariance obsvariance errvar",
    "variable": "variable var field varname variablename parameter quantity",
    "units": "units unit",
    "flag": "flag flags qc qcflag quality qualityflag",
    "clock": "timeofday hhmm",
    "year": "year yyyy yr",
    "month": "month",
    "day": "day",
    "hour": "hour",
    "minute": "minute",
}
ROLES = ("lat", "lon", "depth", "time", *ALIASES)
_UNIT_WORDS = r"deg(?:rees?)?(?:[_ ]?(?:[nec]|north|east))?|dd|utc|[kcm]|km|hpa|pa|celsius|kelvin"


def split_units(header: str) -> tuple[str, str | None]:
    """A header's name, and the units in brackets after it."""
    header = unicodedata.normalize("NFKC", header).strip()
    found = re.fullmatch(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|/\s*(°?[KCF]))", header)
    return (found[1], (found[2] or found[3] or found[4] or "").strip() or None) if found else (header, None)


def role_of(header: str, own: Sequence[str]) -> tuple[str | None, str | None]:
    """The role or the background's own name that a header stands for, and its units."""
    name, units = split_units(header)
    suffix = re.fullmatch(rf"(.+?)[_ ]({_UNIT_WORDS})", name, re.I)
    for text, unit in [(name, units)] + ([(suffix[1], units or suffix[2])] if suffix else []):
        for candidates in ([n for n in own if n == text], [n for n in own if plain(n) == plain(text)]):
            if candidates:
                return candidates[0], unit
        role = role_of_name(text) or next(
            (role for role, names in ALIASES.items() if plain(text) in names.split()), None
        )
        if role is not None:
            return role, unit
    return None, units


def assign(header: Sequence[str], own: Sequence[str], given: Mapping[str, str], source: object) -> dict[str, int]:
    """The column of each role. `given` names columns by their header or their number, and overrides the rest."""
    columns: dict[str, int] = {}
    for role, name in given.items():
        if role not in (*ROLES, *own):
            raise InputError(f"{Option.COLUMNS} has no role {role!r}. {nearest(role, (*ROLES, *own))}")
        exact = [k for k, cell in enumerate(header) if cell.strip() == name]
        found = exact or [
            k for k, cell in enumerate(header) if plain(name) in (plain(cell), plain(split_units(cell)[0]))
        ]
        if not found and name.isdigit() and 0 < int(name) <= len(header):
            found = [int(name) - 1]
        if len(found) != 1:
            raise InputError(f"{source} has {len(found)} columns named {name!r}. {nearest(name, header)}")
        columns[role] = found[0]
    claims: dict[str, list[int]] = {}
    for k, cell in enumerate(header):
        claimed = role_of(cell, own)[0]
        if claimed is not None and claimed not in given and k not in columns.values():
            claims.setdefault(claimed, []).append(k)
    dates = [k for k, cell in enumerate(header) if plain(split_units(cell)[0]) == "date" and k not in columns.values()]
    clocks = [k for k, cell in enumerate(header) if plain(split_units(cell)[0]) in ("time", "timeutc")]
    if len(dates) == len(clocks) == 1 and "time" not in given:  # a date beside a time of day
        claims = {role: rest for role, ks in claims.items() if (rest := [k for k in ks if k not in dates + clocks])}
        claims |= {"time": dates, "clock": clocks}
    for role, found in claims.items():
        exact = [k for k in found if plain(split_units(header[k])[0]) == plain(role)]
        if len(exact or found) > 1:
            names = " and ".join(repr(header[k].strip()) for k in exact or found)
            remedy = f"Choose with {Option.COLUMNS.entry(role, 'NAME')}, or by number."
            raise InputError(f"{source}: both {names} could be the {role}. {remedy}")
        columns[role] = (exact or found)[0]
    return columns
