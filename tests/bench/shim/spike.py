"""A Python process that builds 1 GB of objects, drops 99% of them and then does nothing."""
import os
import subprocess
import sys
import time
from dataclasses import dataclass

from allocators import Allocator

THRESHOLD_MIB = 64

# The objects are too large for Python's own small-object allocator, so they come from malloc.
PROGRAM = """
import random, sys
random.seed(1)
objects, size = [], 0
while size < 10**9:
    objects.append(b"x" * random.randint(1000, 30000))
    size += len(objects[-1])
objects = objects[::100]
print(flush=True)
sys.stdin.read()
"""


@dataclass(frozen=True)
class Trace:
    points: list[tuple[float, int]]  # Seconds since the drop, and RSS in bytes.

    @property
    def final_bytes(self) -> int:
        return self.points[-1][1]


def resident_bytes(pid: int) -> int:
    with open(f"/proc/{pid}/statm", encoding="ascii") as statm:
        return int(statm.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def trace(allocator: Allocator, idle_seconds: float, has_threshold: bool = True) -> Trace:
    """Samples RSS from outside, until the process has been idle for so long."""
    environment = allocator.environment(
        {"PURGEABLE_RSS_THRESHOLD": f"{THRESHOLD_MIB}M"} if has_threshold else {})
    samples: list[tuple[float, int]] = []
    dropped = float("inf")
    with subprocess.Popen([sys.executable, "-c", PROGRAM], env=environment, bufsize=0,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        assert child.stdout
        os.set_blocking(child.stdout.fileno(), False)
        while (now := time.monotonic()) < dropped + idle_seconds:
            if child.poll() is not None:
                raise SystemExit(f"python3 ended early under {allocator.name}")
            if child.stdout.read(1):
                dropped = now
            samples.append((now, resident_bytes(child.pid)))
            time.sleep(0.02)
    return Trace([(when - dropped, rss) for when, rss in samples])
