"""purgeable.memoize beside functools.lru_cache and cachetools. Prints Markdown rows.

Rounds take turns between the caches, and the fastest counts. Calls are made by `map`, so that the
loop adds little.
"""
import collections
import functools
import random
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, cast

import cachetools
import numpy

import purgeable

ENTRIES = 500_000
CALLS = 500_000
ROUNDS = 7
MIB = 1 << 20
Function = Callable[[Any], object]
DECORATORS: dict[str, Callable[[Function], Function]] = {
    "memoize": purgeable.memoize,
    "lru_cache": functools.lru_cache(maxsize=2 * ENTRIES),
    "unbounded": functools.lru_cache(maxsize=None),
    "cachetools": lambda function: cast(
        Function, cachetools.cached(cachetools.LRUCache(2 * ENTRIES))(function)),
}


def text(key: int) -> str:
    return f"{key:0100}"


def row(what: str, result: str, target: str = "", met: bool = True) -> None:
    print(f"| {what} | {result} | {target} | {('yes' if met else '**no**') if target else ''} |",
          flush=True)


def call_each(function: Function, keys: Sequence[Any]) -> float:
    start = time.perf_counter_ns()
    collections.deque(map(function, keys), 0)
    return (time.perf_counter_ns() - start) / len(keys)


def hit_times(functions: dict[str, Function], keys: Sequence[Any]) -> dict[str, float]:
    rounds = [{name: call_each(function, keys) for name, function in functions.items()}
              for _ in range(ROUNDS)]
    return {name: min(times[name] for times in rounds) for name in functions}


def filled(function: Function, keys: Sequence[Any], *names: str) -> dict[str, Function]:
    functions = {name: DECORATORS[name](function) for name in names or DECORATORS}
    for each in functions.values():
        call_each(each, keys)
    return functions


def against_lru_cache(figures: dict[str, float], unit: str) -> str:
    ours, theirs = figures["memoize"], figures["lru_cache"]
    ratio = f"{ours / theirs:.2f}×; " if ours < 10 * theirs else ""
    return ratio + ", ".join(f"{name} {figure:,.0f} {unit}" for name, figure in figures.items())


def hits() -> None:
    functions = filled(text, range(ENTRIES))
    choose = random.Random(1)
    hot = choose.sample(range(ENTRIES), 1000)
    for what, keys, target in (
            ("A hit among 1,000 hot keys", choose.choices(hot, k=CALLS), 2.5),
            ("A hit among all keys", [choose.randrange(ENTRIES) for _ in range(CALLS)], 1.0)):
        times = hit_times(functions, keys)
        row(f"{what}, against lru_cache", against_lru_cache(times, "ns"), f"≤ {target}× the time",
            times["memoize"] <= target * times["lru_cache"])
        gain = times["cachetools"] / times["memoize"]
        row("The same, against cachetools", f"{gain:.1f}× as fast ({times['cachetools']:,.0f} ns)",
            "≥ 4× as fast", gain >= 4)


def in_child(*arguments: str) -> str:
    return subprocess.check_output([sys.executable, __file__, *arguments], text=True).strip()


def rss_bytes() -> int:
    return purgeable.stats()["rss_bytes"] or 0


def print_entry_bytes(name: str) -> None:
    before = rss_bytes()
    functions = filled(text, range(ENTRIES), name)
    print((rss_bytes() - before) / ENTRIES / len(functions))


def memory() -> None:
    sizes = {name: float(in_child("entry", name)) for name in DECORATORS}
    row("Memory an entry, against lru_cache",
        against_lru_cache(sizes, "B"), "≤ 0.6×",
        sizes["memoize"] <= 0.6 * sizes["lru_cache"])


def arrays() -> None:
    function = purgeable.memoize(lambda size: numpy.ones(size, numpy.uint8))
    times = hit_times({"large": lambda _: function(64 * MIB), "small": lambda _: function(64)},
                      range(20_000))
    row("A hit on a 64 MiB array, against one on 64 bytes",
        f"{times['large'] / times['small']:.2f}× ({times['large']:,.0f} ns)", "the same",
        times["large"] <= 1.1 * times["small"])


class Shape:
    pass


def losses() -> None:
    large = {str(number): number for number in range(10_000)}
    cases: list[tuple[str, Function, Sequence[Any]]] = [
        ("A hit on a dict of 3 items", lambda key: {"id": key, "name": text(key), "price": 1.5},
         list(range(1000)) * 100),
        ("A hit on a dict of 10,000 items", lambda key: large, [0] * 200),
        ("A hit on 1 MiB of bytes", lambda key: bytes(MIB), [0] * 2000),
        ("A hit on an array", lambda key: numpy.ones(64), [0] * 20_000),
        ("A hit whose argument is an instance", lambda key: 1,
         [Shape() for _ in range(1000)] * 100)]
    for what, function, keys in cases:
        times = hit_times(filled(function, keys), keys)
        row(what, against_lru_cache(times, "ns"))
    row("A miss, with the function's own time", against_lru_cache(
        {name: min(call_each(DECORATORS[name](text), range(ENTRIES)) for _ in range(3))
         for name in DECORATORS}, "ns"))


def print_fate(name: str) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (1024 * MIB,) * 2)
    function: Any = DECORATORS[name](lambda key: b"x" * (100_000 + key % 2))
    try:
        call_each(function, range(40_000))
        print(f"finishes, with {function.cache_info().currsize:,} entries")
    except MemoryError:
        calls = function.cache_info().misses
        function.cache_clear()
        print(f"raises MemoryError at call {calls:,}")


def limit() -> None:
    ours, theirs = in_child("fate", "memoize"), in_child("fate", "unbounded")
    row("4 GB of results under `ulimit -v` of 1 GiB",
        f"memoize {ours}; lru_cache(maxsize=None) {theirs}", "memoize survives", "finishes" in ours)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        {"entry": print_entry_bytes, "fate": print_fate}[sys.argv[1]](sys.argv[2])
    else:
        for benchmark in (hits, memory, arrays, losses, limit):
            benchmark()
