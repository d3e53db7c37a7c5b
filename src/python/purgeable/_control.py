"""Settings, counters and reclaim. They are the whole process's."""
import operator
import os

from purgeable import _core

EVERYTHING = 2**64 - 1


def configure(**changes: str | int | float | bool | os.PathLike[str]) -> None:
    """Change settings, as in configure(rss_threshold="512M"). `man 7 purgeable` lists them.

    True and False stand for "on" and "off". A bad name raises TypeError and changes nothing. A bad
    value raises ValueError, and that setting and those after it stay as they were.
    """
    known = _core.settings()
    for name in changes:
        if name not in known:
            raise TypeError(f"no such setting: {name!r}; expected one of {', '.join(known)}")
    for name, value in changes.items():
        text = ("on" if value else "off") if isinstance(value, bool) else str(value)
        if not _core.configure(name.encode(), os.fsencode(text)):
            raise ValueError(f"bad value for {name}: {value!r}; it stays {known[name]!r}")


def settings() -> dict[str, str]:
    """Return every setting, as text that configure accepts."""
    return _core.settings()


def stats() -> dict[str, int | None]:
    """Return the counters, such as "rss_bytes". One that does not apply is None."""
    return _core.stats()


def reclaim(size: int | None = None) -> int:
    """Free at least `size` bytes now if that can be done, or else all. Return the bytes freed."""
    wanted = EVERYTHING if size is None else operator.index(size)
    if wanted < 0:
        raise ValueError(f"the size is negative: {size}")
    return _core.reclaim(min(wanted, EVERYTHING))
