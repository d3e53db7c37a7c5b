"""Waiting for a call that another thread is making. memo.c has the other side."""
import _thread
from typing import Any

# Not every way of interrupting a thread wakes it.
POLL_SECONDS = 0.05

# The flight that each thread is waiting for. A flight's first item is its thread.
_awaited: dict[int, list[Any]] = {}


def _leads_back(flight: list[Any], thread: int) -> bool:
    seen = set()
    while flight[0] != thread:
        further = _awaited.get(flight[0])
        if further is None or flight[0] in seen:
            return False
        seen.add(flight[0])
        flight = further
    return True


def wait(flights: dict[bytes, list[Any]], key: bytes, flight: list[Any]) -> bool:
    """Returns False if the wait would never end, and the caller is to make the call itself."""
    thread = _thread.get_ident()
    bell = _thread.allocate_lock()
    bell.acquire()
    flight.append(bell)
    outer = _awaited.get(thread)  # A signal handler may call while its thread waits.
    try:
        _awaited[thread] = flight
        while flights.get(key) is flight:
            if _leads_back(flight, thread):
                return False
            bell.acquire(timeout=POLL_SECONDS)
        return True
    finally:
        if outer is None:
            _awaited.pop(thread, None)
        else:
            _awaited[thread] = outer
