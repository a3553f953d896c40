"""Checking the shape of what a scenario file holds."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from vaxopt.errors import InputError, unknown


def table_of(
    value: object, keys: Iterable[str] | None = None, needs: Iterable[str] = ()
) -> dict[str, Any]:
    """A TOML table with only the given `keys`, and all that it `needs`."""
    if not isinstance(value, dict):
        raise InputError(f"expected a table of keys and values, got {value!r:.60}.")
    if keys is not None:
        keys = list(keys)
        if strange := [key for key in value if key not in keys]:
            raise unknown("key", strange[0], keys)
    if missing := [key for key in needs if key not in value]:
        raise InputError(f"the key {missing[0]!r} is missing. Add it.")
    return value


def text_of(value: object, what: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{what} must be text in quotes, got {value!r:.60}.")
    return value


def flag_of(value: object, what: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{what} must be true or false, got {value!r:.60}.")
    return value


def list_of(value: object, what: str) -> list[Any]:
    if not isinstance(value, list):
        raise InputError(f"{what} must be a list in [brackets], got {value!r:.60}.")
    return value
