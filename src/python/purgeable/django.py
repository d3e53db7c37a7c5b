"""A cache backend for Django. Like LocMemCache it belongs to one process, but it needs no size.

    CACHES = {"default": {"BACKEND": "purgeable.django.PurgeableCache"}}

LOCATION names the cache. MAX_ENTRIES applies only if it is given.
"""
from typing import Any

from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache

from purgeable import Cache

# Django makes a backend for each thread.
_caches: dict[str, Cache[str, Any]] = {}


class PurgeableCache(BaseCache):  # type: ignore[misc]
    """Keeps pickled values in purgeable memory. `add`, `incr` and `touch` are atomic."""

    def __init__(self, name: str, params: dict[str, Any]) -> None:
        super().__init__(params)
        is_limited = "max_entries" in params or "MAX_ENTRIES" in params.get("OPTIONS", {})
        if name not in _caches:
            _caches.setdefault(name, Cache(f"django:{name}" if name else "django",
                                           max(self._max_entries, 1) if is_limited else None))
        self._cache = _caches[name]

    def _key(self, key: Any, version: int | None) -> str:
        made: str = self.make_key(key, version=version)
        self.validate_key(made)
        return made

    def _ttl(self, timeout: Any) -> float | None:
        seconds: float | None = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        return seconds

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return self._cache.get(self._key(key, version), default)

    def set(self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT,
            version: int | None = None) -> None:
        self._cache.set(self._key(key, version), value, self._ttl(timeout))

    def add(self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT,
            version: int | None = None) -> bool:
        return self._cache.add(self._key(key, version), value, self._ttl(timeout))

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        return self._cache.touch(self._key(key, version), self._ttl(timeout))

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> Any:
        made = self._key(key, version)
        try:
            return self._cache.modify(made, lambda value: value + delta)
        except KeyError:
            raise ValueError(f"Key '{made}' not found") from None

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> Any:
        """Django's own would get and then set."""
        return self.incr(key, delta, version)

    def has_key(self, key: Any, version: int | None = None) -> bool:
        return self._key(key, version) in self._cache

    def delete(self, key: Any, version: int | None = None) -> bool:
        made = self._key(key, version)
        try:
            del self._cache[made]
        except KeyError:
            return False
        return True

    def clear(self) -> None:
        self._cache.clear()
