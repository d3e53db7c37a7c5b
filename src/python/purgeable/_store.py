"""What memoize and Cache share: checking their options, and setting up the C part."""
import math
import numbers
import operator
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, cast

from purgeable import _core, _values

if TYPE_CHECKING:
    from datetime import timedelta

FOR_EVER = 0
USUAL_TTL = 2**64 - 1
LONGEST_NAME = 255


def nanoseconds(ttl: "float | timedelta | None") -> int:
    """The library's form of a lifetime. One that is over already is as short as can be."""
    if ttl is None:
        return FOR_EVER
    given: Any = ttl.total_seconds() if hasattr(ttl, "total_seconds") else ttl
    if not isinstance(given, numbers.Real):
        raise TypeError(f"ttl must be seconds, a timedelta or None, not {type(ttl).__name__}")
    seconds = cast(float, given)
    if seconds >= USUAL_TTL // 10**9:
        return FOR_EVER
    if math.isnan(seconds):
        raise ValueError("ttl is not a number")
    return max(1, int(seconds * 10**9)) if seconds > 0 else 1


def usual_nanoseconds(ttl: "float | timedelta | None") -> int:
    """The same for the lifetime of a whole cache, where one that is over is a mistake."""
    result = nanoseconds(ttl)
    if result == 1:
        raise ValueError(f"ttl must be positive, or None for no expiry: {ttl!r}")
    return result


def count_of(maxsize: int) -> int:
    try:
        return operator.index(maxsize)
    except TypeError:
        raise TypeError(f"maxsize must be an int or None, not {type(maxsize).__name__}") from None


def _built_in_number(number: Any) -> Hashable:
    """A huge one is left to be infinite, and so unequal, since making it an int could take long."""
    if isinstance(number, int):
        return int(number)
    rounded = float(number.real)
    if math.isfinite(rounded) and (whole := int(number.real)) == number.real:
        return whole
    return rounded


def _is_number(key: object) -> bool:
    """numpy's durations are numbers too, but equal them in any unit."""
    if type(key).__module__ == "numpy":
        return getattr(getattr(key, "dtype", None), "kind", "") in tuple("biufc")
    return isinstance(key, numbers.Number)


def canonical(key: Hashable) -> Hashable:
    """An object of a built-in type that a dict would take for the same key, or else the key."""
    kind = type(key)
    equal = key
    if _is_number(key):
        try:
            equal = _built_in_number(key)
        except (ArithmeticError, AttributeError, TypeError, ValueError):
            return key
    elif isinstance(key, (str, bytes, tuple)):
        base: Any = next(base for base in (str, bytes, tuple) if isinstance(key, base))
        if kind.__eq__ is base.__eq__ or kind.__module__ == "numpy":
            equal = base.__getnewargs__(key)[0]
    return equal if equal is not key and hash(equal) == hash(key) and equal == key else key


def set_up(store: _core.Store, name: str, maxsize: int | None, ttl: int, typed: bool,
           for_arguments: bool) -> None:
    label = name.replace("\0", " ").encode(errors="replace")[:LONGEST_NAME]
    _core.Store.__init__(store, label.decode(errors="ignore").encode(), min(maxsize or 0, 2**63),
                         ttl,
                         typed, for_arguments, _values.dumps, _values.loads, canonical)
