"""purgeable.Cache."""
import contextlib
from collections.abc import Callable, Hashable, ItemsView, Iterator, MutableMapping, ValuesView
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from purgeable import _core, _store

if TYPE_CHECKING:
    from datetime import timedelta

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

_ABSENT: Any = object()
_USUAL: Any = ...


def _items(cache: "Cache[Key, Value]") -> Iterator[tuple[Key, Value]]:
    for key in cache:
        value = cache.get(key, _ABSENT)
        if value is not _ABSENT:
            yield key, value


class _Items(ItemsView[Key, Value]):
    _mapping: "Cache[Key, Value]"

    def __iter__(self) -> Iterator[tuple[Key, Value]]:
        return _items(self._mapping)


class _Values(ValuesView[Value]):
    _mapping: "Cache[Any, Value]"

    def __iter__(self) -> Iterator[Value]:
        return (value for _, value in _items(self._mapping))

    def __contains__(self, value: object) -> bool:
        return any(each == value for each in self)


class Cache(_core.Store, MutableMapping[Key, Value]):
    """A mapping whose entries go when memory is short, or when they expire.

    Values are stored by copy, so changing one that was put in or taken out does not change the
    cache. Any entry may go at any time: use `get`, and not `in` followed by `[]`. It is safe for
    threads. Iteration is in no order, over the keys as they were when it began.

    `name` labels it in `purgeable stat`. `maxsize` limits the entries. `ttl` is the seconds for
    which each lasts after it is set.
    """

    def __init__(self, name: str = "", maxsize: int | None = None,
                 ttl: "float | timedelta | None" = None) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be a str, not {type(name).__name__}")
        if maxsize is not None and _store.count_of(maxsize) < 1:
            raise ValueError(f"maxsize must be positive, or None for no limit: {maxsize}")
        _store.set_up(self, name, maxsize, _store.usual_nanoseconds(ttl), False, False)
        self._name, self._maxsize, self._ttl = name, maxsize, ttl

    @property
    def name(self) -> str:
        return self._name

    @property
    def maxsize(self) -> int | None:
        return self._maxsize

    @property
    def ttl(self) -> "float | timedelta | None":
        return self._ttl

    @staticmethod
    def _lifetime(ttl: "float | timedelta | None") -> int:
        return _store.USUAL_TTL if ttl is _USUAL else _store.nanoseconds(ttl)

    def set(self, key: Key, value: Value, ttl: "float | timedelta | None" = _USUAL) -> None:
        """Store a copy of the value, with a lifetime of its own. None is for ever."""
        self._put(key, value, self._lifetime(ttl), 0, False)

    def add(self, key: Key, value: Value, ttl: "float | timedelta | None" = _USUAL) -> bool:
        """As set, unless the key has a value. Return whether it had none."""
        return self._put(key, value, self._lifetime(ttl), 0, True)

    def modify(self, key: Key, function: Callable[[Value], Value]) -> Value:
        """Replace the value with function(value) in one step, and return that; or raise KeyError.

        The function is called again if another thread has come first. The entry expires when it
        would have.
        """
        result: Value = self._modify(key, function, _store.USUAL_TTL)
        return result

    def touch(self, key: Key, ttl: "float | timedelta | None" = _USUAL) -> bool:
        """Start the entry's lifetime again, and return whether there is such an entry."""
        lifetime = _store.nanoseconds(self._ttl if ttl is _USUAL else ttl)
        try:
            self._modify(key, lambda value: value, lifetime)
        except KeyError:
            return False
        return True

    def setdefault(self, key: Key, default: Any = None) -> Value:
        while (value := self.get(key, _ABSENT)) is _ABSENT:
            if self.add(key, default):
                value = default
                break
        result: Value = value
        return result

    def pop(self, key: Key, default: Any = _ABSENT) -> Any:
        with contextlib.suppress(KeyError):
            return self._take(key)
        if default is _ABSENT:
            raise KeyError(key)
        return default

    def popitem(self) -> tuple[Key, Value]:
        while keys := self._keys(1):
            with contextlib.suppress(KeyError):
                return keys[0], self.pop(keys[0])
            if self._keys(1) == keys:
                break
        raise KeyError("popitem(): the cache is empty")

    def __iter__(self) -> Iterator[Key]:
        return iter(self._keys(-1))

    def items(self) -> ItemsView[Key, Value]:
        return _Items(self)

    def values(self) -> ValuesView[Value]:
        return _Values(self)

    def __repr__(self) -> str:
        return (f"<purgeable.Cache {self._name!r}: {len(self)} entries, maxsize={self._maxsize}, "
                f"ttl={self._ttl}>")

    def __reduce__(self) -> NoReturn:
        raise TypeError("a purgeable.Cache belongs to its process, and cannot be pickled or copied")
