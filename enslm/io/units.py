"""Convert between stated units."""

import re
import unicodedata
from collections.abc import Callable

from ..core.errors import InputError
from ..core.runs import Array

_SPELLINGS = {
    r"(deg(rees?)?[ _.]?|[°ºo] ?)?(c|celsius|centigrade)": "degC",
    r"(deg(rees?)?[ _.]?|[°º] ?)?(k|kelvins?)": "K",
    r"(deg(rees?)?[ _.]?|[°º] ?)?(f|fahrenheit)": "degF",
    r"psu|pss(-?78)?|ppt": "1e-3",
    r"gpm|geopotential met(er|re)s?": "m",
    r"mb|hpa": "hPa",
    r"pa": "Pa",
    r"dbars?|decibars?": "dbar",
    r"kts?": "knot",
}


def _spelt(units: str) -> str:
    units = unicodedata.normalize("NFKC", units).strip().replace("\u2212", "-")
    return next((usual for pattern, usual in _SPELLINGS.items() if re.fullmatch(pattern, units, re.I)), units)


def converter(source: str, target: str, what: str, remedy: str) -> Callable[[Array], Array]:
    """From one unit to the other. If either is unstated, nothing changes."""
    source, target = _spelt(source), _spelt(target)
    if source == target or {source, target} & {"", "-", "unknown"} or {source, target} == {"1", "1e-3"}:
        return lambda values: values  # practical salinity is written with both of the last two
    from cf_units import Unit, suppress_errors

    try:
        with suppress_errors():
            old, new = Unit(source), Unit(target)
    except ValueError:
        old = new = None
    if old is None or not old.is_convertible(new):
        raise InputError(
            f"{what} are in {source!r}, which cannot be converted to the background's {target!r}. {remedy}"
        )
    return lambda values: old.convert(values, new)
