"""From a text file's bytes to its text.

The choice is ours: chardet takes Western tables that are mostly numbers for Central European ones.
"""

import codecs
import re
from pathlib import Path

from binno_jax.io.errors import ReadError, flag
from binno_jax.io.formats import read_bytes

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = re.compile("[\udc80-\udcff]")
# Western text has an accent here and there. Other scripts give runs of such bytes, or bytes
# that cp1252 leaves undefined or spends on rare signs.
_NOT_WESTERN = re.compile(
    "[^\0-\x7f]{2}[\udc80-\udcff]|[\udc80-\udcff][^\0-\x7f]{2}|[\udc81-\udc83\udc8d\udc8f\udc90\udc9d]"
)


def read_text(
    path: Path, encoding: str | None, max_cells: int, wide: bool
) -> tuple[str, list[str]]:
    """The text with Unix line ends, and a note on the encoding unless it is UTF-8 or given."""
    text, notes = _decode(read_bytes(path, max_cells, wide=wide), encoding)
    text = text.removeprefix("\ufeff").removesuffix("\x1a").replace("\0", "")
    if re.search("[\x01-\x08\x0e-\x19]", text[:4096]):
        raise ReadError(
            f"holds binary data, not a text table; if it is text, set {flag('encoding')}"
        )
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text, notes


def reversible_text(data: bytes, given: str | None) -> tuple[str, str]:
    """The text with its marks and line ends, and the codec that gives `data` back from it.

    Bytes that are not UTF-8 are held by the "surrogateescape" handler.
    """
    name = codecs.lookup(given or _wide_encoding(data) or "utf-8").name.removesuffix("-sig")
    if name in ("utf-16", "utf-32"):
        name += "-be" if data.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)) else "-le"
    text = data.decode(name, "surrogateescape")
    if text.encode(name, "surrogateescape") != data:
        raise ReadError(f"its {name} text cannot be written back unchanged; save it as UTF-8")
    return text, name


def _decode(data: bytes, given: str | None) -> tuple[str, list[str]]:
    encoding = given or _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8"), [f"encoding {encoding}"] * (encoding != given)
    except LookupError:
        raise ReadError(f"{flag('encoding', given)} names no known encoding") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ReadError(
                f"truncated or not {encoding} at byte {error.start:,}; check {flag('encoding')}"
            ) from None
    text = data.decode("utf-8", "surrogateescape")
    if foreign := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, foreign.start()) + 1
        if re.search("[\0-\x08]", text[:4096]):
            raise ReadError("holds binary data, not a text table")
        raise ReadError(
            f"line {line} is neither UTF-8 nor Western text; name its encoding with "
            f"{flag('encoding')}, such as cp1251, gbk, shift_jis or euc_kr"
        )
    text = _STRAY.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252"), text)
    return text, ["not UTF-8, so encoding cp1252 assumed (--encoding names another)"]


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of each digit and separator.
    head = data[:2048]
    for start, encoding in enumerate(["utf-16-be", "utf-16-le"]):
        if head[start::2].count(0) > len(head) / 4 > 4 * head[1 - start :: 2].count(0):
            return encoding
    return None
