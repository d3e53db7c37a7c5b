"""Builds about 1 GB of objects, drops 99% of them, and prints RSS in MiB before and after."""
import time


def rss_mebibytes() -> int:
    with open("/proc/self/status", encoding="ascii") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmRSS:")) // 1024


objects = [b"x" * (3000 + number % 2000) for number in range(250_000)]
full = rss_mebibytes()
objects = objects[::100]
time.sleep(1)
print(full, rss_mebibytes())
