"""Caches that need no size: they keep all they are given while there is memory to spare.

Values are stored by copy, outside Python's heap. They are dropped, coldest and cheapest first, when
RSS crosses a threshold or when the container or the machine runs short.

    @purgeable.memoize
    def load(path): ...
"""
from purgeable import _core
from purgeable._buffer import Buffer, Discarded
from purgeable._cache import Cache
from purgeable._control import configure, reclaim, settings, stats
from purgeable._memoize import CacheInfo, Memoized, memoize
from purgeable._values import Unstorable

__all__ = ["Buffer", "Cache", "CacheInfo", "Discarded", "Memoized", "Unstorable", "configure",
           "memoize", "reclaim", "settings", "stats"]
__version__: str = _core.version

for _public in (Buffer, Cache, CacheInfo, Discarded, Unstorable):
    _public.__module__ = __name__
