"""Frozen dataclasses to and from what JSON can hold. The reader names the type, so stored data never chooses code.

Released stores and the fingerprints that name them fix this form, so it is not left to a library.
"""

import base64
import dataclasses
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

_hints = cache(get_type_hints)


def to_plain(value: Any, *, defaults: bool = True) -> Any:
    """Return `value` as dicts, lists, strings, numbers and None. Without `defaults`, fields at theirs are left out."""
    if dataclasses.is_dataclass(value):
        plain = {}
        for field in dataclasses.fields(value):
            item = to_plain(getattr(value, field.name), defaults=defaults)
            if defaults or item != to_plain(field.default, defaults=False):
                plain[_key(field)] = item
        return plain
    if isinstance(value, dict):
        return {key: to_plain(item, defaults=defaults) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item, defaults=defaults) for item in value]
    if isinstance(value, np.ndarray):
        return {
            "dtype": value.dtype.str,
            "shape": list(value.shape),
            "base64": base64.b64encode(value.tobytes()).decode(),
        }
    return value.item() if isinstance(value, np.generic) else value


def from_plain(kind: Any, data: Any) -> Any:
    """Undo `to_plain`, following the annotations of `kind`."""
    origin, arguments = get_origin(kind) or kind, get_args(kind)
    if data is None or kind is Any:
        return data
    if origin in (Union, UnionType):
        return from_plain(_member_for(data, arguments), data)
    if dataclasses.is_dataclass(kind) and isinstance(kind, type):
        names = {_key(field): field.name for field in dataclasses.fields(kind)}
        return kind(**{names[key]: from_plain(_hints(kind)[names[key]], item) for key, item in data.items()})
    if origin is np.ndarray:
        return np.frombuffer(bytearray(base64.b64decode(data["base64"])), data["dtype"]).reshape(data["shape"])
    if origin is dict:
        return {key: from_plain(arguments[1], item) for key, item in data.items()}
    if origin is list:
        return [from_plain(arguments[0], item) for item in data]
    if origin is tuple:
        kinds = arguments[:1] * len(data) if arguments[-1] is ... else arguments
        return tuple(from_plain(each, item) for each, item in zip(kinds, data, strict=True))
    if hasattr(kind, "_fields"):  # a named tuple
        return kind(*(from_plain(each, item) for each, item in zip(_hints(kind).values(), data, strict=True)))
    return data


def _key(field: dataclasses.Field[Any]) -> str:
    """What a field is stored as. One that was renamed after a release gives its old name as `key`."""
    return field.metadata.get("key", field.name)


def _member_for(data: Any, members: tuple[Any, ...]) -> Any:
    """The member of a union that `data` was made from. A union may hold one container at most."""
    if not isinstance(data, list | dict):
        return Any
    return next(member for member in members if member not in (str, int, float, bool, NoneType))
