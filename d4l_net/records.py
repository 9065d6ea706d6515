"""Dataclasses to plain values and back, checked against their annotations.

Messages, checkpoints and job files all pass through here, so each is validated by the same code.
Arrays stay arrays: the codec and the archive each store them in their own way.
"""

import math
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

T = TypeVar("T")
_Check = Callable[[Any], Any]
_PLAIN = frozenset({int, float, bool, str, bytes, NoneType, np.ndarray})
_LARGEST_INTEGER = 2**62


class RecordError(Exception):
    """A value does not fit the dataclass that it should describe."""


def to_record(value: Any) -> Any:
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind in (tuple, list):
        return [to_record(item) for item in value]
    if kind is dict:
        return {name: to_record(item) for name, item in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    return {name: item if type(item) in _PLAIN else to_record(item) for name, item in vars(value).items()}


def from_record(kind: type[T], record: Any) -> T:
    """Fields that the record lacks take their defaults, which lets an older file open in a newer release."""
    value: T = _checker(kind)(record)  # type: ignore[arg-type]
    return value


@cache
def _checker(hint: Any) -> _Check:
    origin, arguments = get_origin(hint), get_args(hint)
    if isinstance(hint, type) and is_dataclass(hint):
        return _dataclass_checker(hint)
    if origin in (Union, UnionType):
        present = _checker(next(option for option in arguments if option is not NoneType))
        return lambda value: None if value is None else present(value)
    if origin is tuple:
        item, sequence = _checker(arguments[0]), _instance_checker(list)
        return lambda value: tuple(map(item, sequence(value)))
    if origin is dict:
        return _instance_checker(dict)
    if hint in (bool, str, bytes):
        return _instance_checker(hint)
    return {int: _check_integer, float: _check_number}.get(hint, _check_array)


def _dataclass_checker(kind: Any) -> _Check:
    hints = get_type_hints(kind)
    checks = {name: _checker(hint) for name, hint in hints.items()}

    def check(record: Any) -> Any:
        if type(record) is not dict:
            raise RecordError(f"expected the fields of a {kind.__name__}")
        values, name = record.copy(), ""
        try:
            for name, value in record.items():
                # Every message of every round passes here, so an ordinary number is spared the call.
                found = type(value)
                if (
                    found is not hints[name]
                    or found not in (int, float)
                    or not 0 <= value <= _LARGEST_INTEGER
                ):
                    values[name] = checks[name](value)
            return kind(**values)
        except RecordError as error:
            raise RecordError(f"{name}: {error}") from None
        except (KeyError, TypeError):
            raise RecordError(f"not the fields of a {kind.__name__}") from None

    return check


def _instance_checker(kind: type) -> _Check:
    wanted = {bool: "true or false", str: "text in quotes"}.get(kind, kind.__name__)

    def check(value: Any) -> Any:
        if type(value) is not kind:
            raise RecordError(f"expected {wanted}")
        return value

    return check


def _check_integer(value: Any) -> int:
    if type(value) is not int or not 0 <= value <= _LARGEST_INTEGER:
        raise RecordError("expected a whole number, 0 or more")
    return value


def _check_number(value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise RecordError("expected a finite number")
    return float(value)


def _check_array(value: Any) -> Any:
    if type(value) is not np.ndarray or value.dtype.kind not in "fi":
        raise RecordError("expected an array of numbers")
    if value.dtype.kind == "f" and not all_finite(value):
        raise RecordError("expected finite numbers")
    return value


def all_finite(array: Any) -> bool:
    """True when no entry is NaN, infinite, or so large that its square overflows. One pass, no temporary."""
    return math.isfinite(np.vdot(array, array))
