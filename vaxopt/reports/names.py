"""Users' text as the names of files, folders and sheets."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable
from itertools import chain, count

_UNSAFE = re.compile(r"[^\w.=+-]+")
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def safe_names(
    texts: Iterable[str],
    *,
    taken: Iterable[str] = (),
    is_free: Callable[[str], bool] = lambda name: True,
    longest: int = 60,
) -> dict[str, str]:
    """A name for each text that any system takes, distinct even where letter case is ignored."""
    wanted = {text: _plain(text, longest) for text in texts}
    used, names = set(map(_folded, taken)), {}
    # A text that is plain already has the first claim to its own name.
    for text in sorted(wanted, key=lambda text: wanted[text] != text):
        numbered = (f"{wanted[text][: longest - 4]}-{number}" for number in count(2))
        names[text] = next(
            name
            for name in chain([wanted[text]], numbered)
            if _folded(name) not in used and is_free(name)
        )
        used.add(_folded(names[text]))
    return {text: names[text] for text in wanted}


def _plain(text: str, longest: int) -> str:
    name = _UNSAFE.sub("-", text)[:longest].strip(".-") or "unnamed"
    return f"_{name}" if _DEVICE.match(name) else name


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
