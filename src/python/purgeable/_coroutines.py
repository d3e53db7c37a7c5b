"""memoize, for `async def`. Tasks of one asyncio loop that want one key wait for one call."""
import contextlib
import contextvars
import sys
import time
from collections.abc import Awaitable, Callable, Hashable
from typing import Any

from purgeable import _core, _store

_ABSENT = object()


class _Flight:
    def __init__(self) -> None:
        self.has_ended = False
        self.waiters: list[Any] = []
        self.needs: list[_Flight] = []  # The calls that it is waiting for.

    def depends_on(self, others: "tuple[_Flight, ...]") -> bool:
        seen, pending = {self}, [self]
        while pending:
            fresh = set(pending.pop().needs) - seen
            seen |= fresh
            pending += fresh
        return not seen.isdisjoint(others)

    def end(self) -> None:
        self.has_ended = True
        for waiter in self.waiters:
            if not waiter.done() and not waiter.get_loop().is_closed():
                waiter.set_result(None)


# The calls that this task is inside of, with those of the tasks that started it.
_enclosing: contextvars.ContextVar[tuple[_Flight, ...]] = contextvars.ContextVar("purgeable",
                                                                                 default=())


def _running_loop() -> Any:
    asyncio = sys.modules.get("asyncio")
    with contextlib.suppress(RuntimeError):
        return asyncio and asyncio.get_running_loop()
    return None


async def _wait(flight: _Flight, loop: Any) -> None:
    enclosing = _enclosing.get()
    flight.waiters.append(loop.create_future())
    for each in enclosing:
        each.needs.append(flight)
    try:
        await flight.waiters[-1]
    finally:
        for each in enclosing:
            each.needs.remove(flight)


def wrap(function: Callable[..., Awaitable[Any]], store: _core.Store, typed: bool
         ) -> tuple[Callable[..., Awaitable[Any]], Callable[[], None]]:
    """Returns the wrapper, and a function that keeps the calls under way from being stored."""
    flights: dict[Hashable, _Flight] = {}

    async def wrapper(*args: Hashable, **kwargs: Hashable) -> Any:
        # As in lru_cache, f(1) is kept apart from f(1.0) and f(True).
        is_lone_int = len(args) == 1 and not kwargs and type(args[0]) is int
        key = args[0] if is_lone_int else (args, *kwargs.items())
        while (value := store.get(key, _ABSENT)) is _ABSENT:
            loop = _running_loop()
            name = (loop, key, typed and tuple(map(type, (*args, *kwargs.values()))))
            own = _Flight()
            flight = flights.setdefault(name, own)
            enclosing = _enclosing.get()
            if flight is not own and loop and not flight.depends_on(enclosing):
                await _wait(flight, loop)
                continue
            store._misses += 1
            start = time.monotonic_ns()
            try:
                _enclosing.set((*[each for each in enclosing if not each.has_ended], own))
                value = await function(*args, **kwargs)
                if flights.get(name) is own:
                    with contextlib.suppress(MemoryError, OverflowError):
                        store._put(key, value, _store.USUAL_TTL, time.monotonic_ns() - start, False)
                return value
            finally:
                _enclosing.set(enclosing)
                if flights.get(name) is own:
                    flights.pop(name, None)
                own.end()
        store._hits += 1
        return value

    return wrapper, flights.clear
