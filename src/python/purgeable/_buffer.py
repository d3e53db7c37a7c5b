"""purgeable.Buffer."""
import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import NoReturn, cast

from purgeable import _core


class Discarded(Exception):
    """A buffer's content was dropped while it was unlocked."""


# Those that rebuild. A fork may leave one's lock with a thread that is gone.
_rebuilding: "weakref.WeakSet[Buffer]" = weakref.WeakSet()


def _after_fork() -> None:
    for buffer in _rebuilding:
        buffer._filling = threading.RLock()
        buffer._is_filling = False


os.register_at_fork(after_in_child=_after_fork)


class Buffer:
    """Memory that may be dropped whenever it is not locked. It is born locked, and full of zeros.

    `rebuild` is called with a writable memoryview of zeros, to fill it: now, and at each lock that
    finds the content gone.
    """

    def __init__(self, size: int, rebuild: Callable[[memoryview], object] | None = None) -> None:
        if rebuild is not None and not callable(rebuild):
            raise TypeError(f"rebuild must be a function, not {type(rebuild).__name__}")
        self._size, self._rebuild = size, rebuild
        self._filling, self._is_filling = threading.RLock(), False
        self._region = self._make_region()
        if rebuild:
            _rebuilding.add(self)

    def _make_region(self) -> _core.Region:
        """Content is rebuilt in new memory, so a failure leaves nothing half filled."""
        region = _core.Region(self._size)
        if self._rebuild:
            start = time.monotonic_ns()
            self._rebuild(cast(memoryview, region.lock()))
            region.set_rebuild_cost(time.monotonic_ns() - start)
        return region

    def _refill(self) -> memoryview:
        if self._is_filling:
            raise RuntimeError("a buffer's rebuild function cannot lock that buffer")
        self._is_filling = True
        try:
            region = self._make_region()
        finally:
            self._is_filling = False
        view = cast(memoryview, region.lock())
        region.unlock()
        self._region = region
        return view

    def lock(self) -> memoryview:
        """Return a writable view, for use in `with`; or raise Discarded.

        The content stays until that view, and all that is made from it, is released or freed.
        """
        view = self._region.lock()
        if view is not None:
            return view
        if not self._rebuild:
            raise Discarded(f"the content of a buffer of {self._size} bytes has been dropped")
        with self._filling:
            view = self._region.lock()
            return self._refill() if view is None else view

    def unlock(self) -> None:
        """End the lock that the buffer was born with. Views keep their own."""
        if not self._region.unlock():
            raise RuntimeError("the buffer is unlocked already; release a view to end its lock")

    def discard(self) -> bool:
        """Drop the content now. Return False, and do nothing, while it is locked."""
        return self._region.discard()

    @property
    def discarded(self) -> bool:
        """Whether the content is gone. Only a lock keeps a False from going out of date."""
        return self._region.is_discarded()

    def __len__(self) -> int:
        return self._size

    def __repr__(self) -> str:
        return f"<purgeable.Buffer of {self._size} bytes>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a purgeable.Buffer cannot be pickled or copied")
