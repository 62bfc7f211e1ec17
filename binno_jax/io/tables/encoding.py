"""From a text file's bytes to its text."""

import codecs
import json
import re
from pathlib import Path

from binno_jax.io.errors import ReadError, flag
from binno_jax.io.formats import read_bytes

# Western text has an accent here and there. Other scripts, and UTF-8 that was pasted in,
# come out of cp1252 as runs of them, or as signs that no label has.
_GARBLED = re.compile("[^\0-\x7f]{3}|[ÂÃ][^\0-\x7f]|[\x80-\x9f‚ƒ]")


def read_text(
    path: Path, encoding: str | None, max_cells: int, wide: bool
) -> tuple[str, list[str]]:
    """The text with Unix line ends, and a note on the encoding unless it is UTF-8 or given."""
    text, used = _decode(read_bytes(path, max_cells, wide=wide), encoding)
    text = text.removeprefix("\ufeff").removesuffix("\x1a").replace("\0", "")
    if re.search("[\x01-\x08\x0e-\x19]", text[:4096]):
        raise ReadError(
            f"holds binary data, not a text table; if it is text, set {flag('encoding')}"
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    if encoding or used == "utf-8":
        return text, []
    if not used.startswith("utf") and (garbled := _GARBLED.search(text)):
        line = text.count("\n", 0, garbled.start()) + 1
        raise ReadError(
            f"it is not UTF-8, and line {line} is not Western text; name its encoding with "
            f"{flag('encoding')}, such as cp1251, gbk, shift_jis or euc_kr"
        )
    return text, [f"encoding {used}"]


def reversible_text(data: bytes, given: str | None) -> tuple[str, str]:
    """The text with its marks and line ends, and the codec that gives `data` back from it."""
    # These names leave the mark or the byte order open.
    vague = given and codecs.lookup(given).name in ("utf-8-sig", "utf-16", "utf-32")
    text, name = _decode(data, None if vague else given)
    if text.encode(name) != data:
        raise ReadError(f"its {name} text cannot be written back unchanged; save it as UTF-8")
    return text, name


def _decode(data: bytes, given: str | None) -> tuple[str, str]:
    encoding = given or _encoding_of(data)
    try:
        return data.decode(encoding), encoding
    except LookupError:
        raise ReadError(f"{flag('encoding', given)} names no known encoding") from None
    except UnicodeDecodeError as error:
        raise ReadError(
            f"truncated or not {encoding} at byte {error.start:,}; check {flag('encoding')}"
        ) from None


def _encoding_of(data: bytes) -> str:
    """The first that fits. Statistical detectors misread tables, which are mostly numbers."""
    from bs4 import UnicodeDammit

    found = UnicodeDammit(data, user_encodings=[json.detect_encoding(data), "cp1252", "latin-1"])
    return found.detector.sniffed_encoding or found.original_encoding or "utf-8"
