"""Dataclass fields that describe themselves, so that flags, job files and the API share one definition."""

from dataclasses import Field, field, fields
from numbers import Integral, Real
from typing import Any, get_args

from tilehdr.errors import InputError


def option(default: Any, text: str, **details: Any) -> Any:
    """A field with help `text`, and optionally `choices`, `limits`, a `metavar` and the `section` of the help."""
    return field(default=default, metadata={"help": text, **details})


def kinds(setting: Field[Any]) -> tuple[Any, ...]:
    """The types that a field's annotation allows."""
    return get_args(setting.type) or (setting.type,)


def check_options(options: Any) -> None:
    """Refuse a switch that is not true or false, and a value outside its choices or limits."""
    for setting in fields(options):
        name, value = setting.name, getattr(options, setting.name)
        if value is None and setting.default is None:
            continue
        if choices := setting.metadata.get("choices"):
            # As text, since job files and scripts may give a choice such as 16 as a number.
            if str(value).lower() not in choices:
                raise InputError(f"{name} cannot be {value!r}. Use one of: {', '.join(choices)}.")
            object.__setattr__(options, name, str(value).lower())
        elif limits := setting.metadata.get("limits"):
            whole = int in kinds(setting)
            is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
            if not is_number or not limits[0] <= value <= limits[1]:
                wanted = "a whole number" if whole else "a number"
                raise InputError(f"{name} cannot be {value!r}. Give {wanted} from {limits[0]} to {limits[1]}.")
            object.__setattr__(options, name, int(value) if whole else float(value))
        elif bool in kinds(setting) and not isinstance(value, bool):
            raise InputError(f"{name} cannot be {value!r}. Give true or false.")
