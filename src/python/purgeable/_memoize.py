"""purgeable.memoize."""
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar, overload

from purgeable import _core, _coroutines, _flights, _store

if TYPE_CHECKING:
    from datetime import timedelta

Result = TypeVar("Result")
Result_co = TypeVar("Result_co", covariant=True)


class CacheInfo(NamedTuple):
    hits: int
    misses: int
    maxsize: int | None
    currsize: int


class Memoized(Protocol[Result_co]):
    """The type of what memoize returns."""

    @property
    def __wrapped__(self) -> Callable[..., Result_co]:
        """The function itself."""

    def __call__(self, *args: Hashable, **kwargs: Hashable) -> Result_co:
        """Return a copy of an earlier result, or else call the function."""

    def cache_info(self) -> CacheInfo:
        """Return the counts of hits, misses and entries."""

    def cache_clear(self) -> None:
        """Remove every entry, and set the counts to 0."""

    def cache_parameters(self) -> dict[str, Any]:
        """Return what memoize was given."""


def _uncached(function: Callable[..., Any], store: _core.Store) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        store._misses += 1
        return function(*args, **kwargs)

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        return await call(*args, **kwargs)

    return call_async if inspect.iscoroutinefunction(function) else call


def _wrap(function: Callable[..., Any], maxsize: int | None, ttl: "float | timedelta | None",
          typed: bool) -> Any:
    if not callable(function):
        raise TypeError(f"memoize needs a function, not {type(function).__name__}")
    store = _core.Store.__new__(_core.Store)
    name = getattr(function, "__qualname__", type(function).__qualname__)
    _store.set_up(store, f"{getattr(function, '__module__', '')}.{name}", maxsize,
                  _store.usual_nanoseconds(ttl), typed, True)
    wrapper: Any
    forget_flights: Callable[[], None] | None = None
    if maxsize == 0:
        wrapper = _uncached(function, store)
    elif inspect.iscoroutinefunction(function):
        wrapper, forget_flights = _coroutines.wrap(function, store, typed)
    else:
        wrapper = _core.Memo(function, store, _flights.wait)

    def cache_info() -> CacheInfo:
        """Return the counts of hits, misses and entries."""
        return CacheInfo(store._hits, store._misses, maxsize, len(store))

    def cache_clear() -> None:
        """Remove every entry, and set the counts to 0."""
        if forget_flights:
            forget_flights()
        store.clear()

    functools.update_wrapper(wrapper, function)
    wrapper.cache_info = cache_info
    wrapper.cache_clear = cache_clear
    lifetime: dict[str, Any] = {} if ttl is None else {"ttl": ttl}
    wrapper.cache_parameters = lambda: {"maxsize": maxsize, "typed": typed, **lifetime}
    return wrapper


@overload
def memoize(maxsize: Callable[..., Result], /) -> Memoized[Result]:
    ...


@overload
def memoize(maxsize: int | None = None, ttl: "float | timedelta | None" = None, typed: bool = False
            ) -> Callable[[Callable[..., Result]], Memoized[Result]]:
    ...


def memoize(maxsize: Any = None, ttl: "float | timedelta | None" = None,
            typed: bool = False) -> Any:
    """Keep a function's results for as long as there is memory to spare.

    It takes the place of functools.lru_cache, on functions, methods and `async def`. Results are
    stored by copy, so they must be picklable, and each hit gives a new object. numpy arrays come
    back read-only, with no copy. Threads that want one key wait for one call. Exceptions are not
    kept.

    `maxsize` limits the entries, and `ttl` is the seconds for which each lasts. With `typed`, equal
    arguments of different types, such as 1 and 1.0, never share an entry.
    """
    if isinstance(ttl, bool):
        raise TypeError("the second argument is ttl, in seconds: give typed by name")
    _store.usual_nanoseconds(ttl)
    if callable(maxsize):
        return _wrap(maxsize, None, ttl, typed)
    limit = None if maxsize is None else max(_store.count_of(maxsize), 0)
    return lambda function: _wrap(function, limit, ttl, typed)
