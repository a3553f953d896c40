"""From bytes to text."""

import codecs
import re

from vaxopt.data.cells import quoted
from vaxopt.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_UTF8_LETTER = re.compile(r"[^\x00-\x7f\udc80-\udcff]")
# In East Asian code pages, some pairs of bytes happen to be valid UTF-8.
_UTF8_BY_CHANCE = re.compile(
    r"[\udc80-\udcff][^\x00-\u017f\udc80-\udcff]|[^\x00-\u017f\udc80-\udcff][\udc80-\udcff]"
)
_SYMBOL = "[\xa1-\xa9\xac\xaf\xb1-\xb3\xb6\xb8\xb9\xbc-\xbf\xf7\u2020\u2021\u2030\u201a\u201e]"
# What other code pages look like when read as Western European.
_NOT_WESTERN = re.compile(
    r"[\x80-\x9f\xa4\xa6\xa8\xac\xaf\xb8\u0192\u02c6\u02dc]"
    r"|[\xa1-\xff]{4}|(?<![A-Za-z])[\xc0-\xff][\xa1-\xff]{2}(?![A-Za-z])"
    rf"|[A-Za-z]{_SYMBOL}[a-z\xdf-\xff]"
    r"|[A-Za-z][\xc0-\xd6\xd8-\xde\u0152\u0160\u0178\u017d][a-z]{2}"
)


def decode(data: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    if encoding is not None:
        text = _decode_as(data.removeprefix(codecs.BOM_UTF8), name, encoding)
    elif wide := marked or _unmarked_utf16(data):
        text = _decode_as(data, name, wide)
        notes.append(f"The encoding is {wide.upper()}.")
    else:
        text = data.decode("utf-8-sig", "surrogateescape")
    opening = text[:4096]
    if len(_CONTROL.findall(opening.replace("\0", ""))) > 2 + len(opening) // 50:
        raise InputError(f"{name} is not a text file. Save the table as CSV or xlsx.")
    try:
        text.encode()
    except UnicodeEncodeError:
        return _western(text, name, notes)
    return text


def _decode_as(data: bytes, name: str, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except ValueError as error:
        row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name}, row {row}: this is not {encoding} text. "
            "Set encoding to the file's own, or save the file as UTF-8."
        ) from None


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and separators leave a zero in every other byte."""
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, codec in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return codec
    return None


def _western(escaped: str, name: str, notes: list[str]) -> str:
    """Read the bytes that are not UTF-8 as Windows-1252, unless that gives nonsense."""
    text = escaped.translate(_STRAY_BYTES)
    oddities = (odd for odd in _NOT_WESTERN.finditer(text) if odd[0] != escaped[slice(*odd.span())])
    if odd := _UTF8_BY_CHANCE.search(escaped) or next(oddities, None):
        row = text.count("\n", 0, odd.start()) + 1
        sample = text[max(0, odd.start() - 8) : odd.end() + 8]
        raise InputError(
            f"{name}, row {row}: the encoding is not UTF-8, and Windows-1252 gives "
            f'{quoted(sample)}. Set encoding, for example to "cp1250", "cp1251", "gbk", '
            '"mac-roman" or "cp1252", or save the file as UTF-8.'
        )
    mixed = "UTF-8 mixed with " if _UTF8_LETTER.search(escaped) else ""
    notes.append(
        f"The encoding is taken to be {mixed}Windows-1252 (Latin-1); "
        "if accents look wrong, set encoding."
    )
    return text
