"""Telling which label or column a text means."""

from collections.abc import Iterable

from vaxopt.data.cells import fold, fold_code


class Matcher:
    """Finds a text among names: exactly, else by `fold`, else as a code without its zeros."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact: dict[str, list[int]] = {}
        self._folded: dict[str, list[int]] = {}
        self._coded: dict[str, list[int]] = {}
        for at, name in enumerate(names):
            self._exact.setdefault(name, []).append(at)
            self._folded.setdefault(fold(name), []).append(at)
            self._coded.setdefault(fold_code(name), []).append(at)

    def find(self, text: str) -> list[int]:
        """The positions of the closest names: one, unless the text is unknown or ambiguous."""
        return (
            self._exact.get(text)
            or self._folded.get(fold(text))
            or self._coded.get(fold_code(text), [])
        )
