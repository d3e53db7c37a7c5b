"""The allocators that are compared, and how to run a command under one."""
import os
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

BUILD = Path(os.environ["BUILD_DIR"])
MIB = 1 << 20
ENOUGH_SECONDS = 3  # An allocator that has had this long for a row gets no further turn.
Sample = TypeVar("Sample")


@dataclass(frozen=True)
class Allocator:
    name: str
    library: str = ""
    options: str = ""

    def environment(self, settings: Mapping[str, str] | None = None) -> dict[str, str]:
        chosen = {"LD_PRELOAD": self.library, "MALLOC_CONF": self.options}
        return {**os.environ, **{k: v for k, v in chosen.items() if v}, **(settings or {})}

    def check(self) -> None:
        """The loader only warns of a missing library, and glibc would be measured in its place."""
        if os.path.basename(self.library) not in run(self, ["cat", "/proc/self/maps"]).output:
            raise SystemExit(f"cannot preload {self.library}")


OURS = Allocator("libpurgeable", str(BUILD / ".libs/libpurgeable-preload.so"))
GLIBC = Allocator("glibc")
JEMALLOC = Allocator("jemalloc", "libjemalloc.so.2")
OTHERS = (
    Allocator("jemalloc with background_thread", JEMALLOC.library, "background_thread:true"),
    Allocator("mimalloc", "libmimalloc.so.2"),
    Allocator("tcmalloc", "libtcmalloc_minimal.so.4"),
)
ALL = (OURS, GLIBC, JEMALLOC, *OTHERS)


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_bytes: int
    output: str


def run(allocator: Allocator, command: Sequence[str],
        settings: Mapping[str, str] | None = None) -> Run:
    """The peak is that of the largest process, if the command starts several."""
    environment = allocator.environment(settings)
    start = time.perf_counter()
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode != 0:
        raise SystemExit(f"{command[0]} ended with {child.returncode} under {allocator.name}")
    return Run(seconds, usage.ru_maxrss * 1024, output)


def interleave(rounds: int,
               measure: Callable[[Allocator], Sample]) -> dict[Allocator, list[Sample]]:
    """Takes turns, and starts each round with another allocator, so that noise is shared."""
    spent = dict.fromkeys(ALL, 0.0)
    samples: dict[Allocator, list[Sample]] = {allocator: [] for allocator in ALL}
    for number in range(rounds):
        first = number % len(ALL)
        for allocator in ALL[first:] + ALL[:first]:
            if spent[allocator] < ENOUGH_SECONDS:
                start = time.monotonic()
                samples[allocator].append(measure(allocator))
                spent[allocator] += time.monotonic() - start
    return samples
