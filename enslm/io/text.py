"""Decode text files, however they were saved."""

import codecs
from pathlib import Path

from ..core.errors import InputError
from ..core.memory import require_memory
from ..execution.files import PathLike

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BINARY = {
    b"PK\x03\x04": "a spreadsheet or an archive. Save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
    b"\x1f\x8b": "compressed. Unpack it",
    b"\x89HDF": "a netCDF or HDF5 file, not text",
    b"CDF\x01": "a netCDF file, not text",
    b"CDF\x02": "a netCDF file, not text",
    b"GRIB": "a GRIB file. Convert it to netCDF",
}


def check_input(path: PathLike) -> Path:
    """Refuse a path that is not a file with something in it."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file." if path.is_dir() else f"{path} does not exist.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty.")
    return path


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """The file's text, with plain line ends. A byte-order mark settles the encoding, then UTF-8, then a guess."""
    path = check_input(path)
    require_memory(2 * path.stat().st_size, f"Reading {path}", "Split it, or thin it.")
    raw = path.read_bytes()
    for magic, kind in _BINARY.items():
        if raw.startswith(magic):
            raise InputError(f"{path} is {kind}.")
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and max(raw[:400:2].count(0), raw[1:400:2].count(0)) > min(len(raw), 400) / 4:
        encoding = "utf-16-be" if raw[:400:2].count(0) > raw[1:400:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or shift_jis.") from None
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError(f"{path} is not valid {encoding}. It may be cut short, or in another encoding.") from None
        text = _legacy(raw)
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file.")
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def is_unicode(path: PathLike) -> bool:
    """Whether `read_text` has no need to guess."""
    raw = Path(path).read_bytes()
    return b"\0" in raw or "\ufffd" not in raw.decode("utf-8", errors="replace")


def _legacy(raw: bytes) -> str:
    """Text in a code page. Digits and separators are the same in all, so a wrong guess can only garble names."""
    from charset_normalizer import from_bytes

    mended = raw.decode("utf-8", errors="replace")
    if 3 * mended.count("\ufffd") < len(mended) - len(mended.encode("ascii", "ignore")):
        return mended  # UTF-8 with a few stray bytes
    western = raw.decode("cp1252", errors="replace")
    lines = [line for line in raw[: 2**20].splitlines() if not line.isascii()]
    # Western text has few accents in a row, and is too easily mistaken for something else.
    if not any(min(line[k : k + 3]) > 127 for line in lines[:200] for k in range(len(line) - 2)):
        return western
    best = from_bytes(b"\n".join(lines)).best()
    return western if best is None else raw.decode(best.encoding, errors="replace")
