"""The measurements, each printed as a row with a column for each allocator, and then the target.

Other work on the machine only ever adds time, so a time is that of the fastest run.
"""
import os
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from statistics import median

import spike
from allocators import ALL, BUILD, GLIBC, JEMALLOC, MIB, OTHERS, OURS, Allocator, interleave, run
from workloads import LOSSES, WORKLOADS

Figures = Mapping[Allocator, float]
LEVEL = 1.05  # Times that are this close count as level.


def print_heading() -> None:
    columns = ["What", *(each.name for each in ALL), "Result", "Target", "Met"]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def row(what: str, figures: Figures, form: str, remark: str, target: str, met: bool) -> None:
    cells = [what, *(form.format(figures[each]) for each in ALL), remark, target]
    print(f"| {' | '.join(cells)} | {'yes' if met else '**no**'} |", flush=True)


def against_jemalloc(figures: Figures) -> tuple[float, str]:
    ratio = figures[OURS] / figures[JEMALLOC]
    return ratio, f"{ratio:.2f}× jemalloc"


def loop(name: str, rounds: int) -> dict[Allocator, list[list[float]]]:
    command = [str(BUILD / "tests/bench/shim/loops"), name]
    return interleave(rounds, lambda each: [float(x) for x in run(each, command).output.split()])


def pairs() -> None:
    times = {allocator: min(runs)[0] for allocator, runs in loop("pairs", 20).items()}
    ratio, remark = against_jemalloc(times)
    row("64 B malloc + free", times, "{:.2f} ns", remark, "≤ 1.15× jemalloc, and faster than glibc",
        ratio <= 1.15 and times[OURS] < times[GLIBC])


def small_objects() -> None:
    for name, what in (("handover", "4 threads free each other's small blocks"),
                       ("generations", "Short-lived threads replace small blocks")):
        times = {allocator: min(runs)[0] for allocator, runs in loop(name, 9).items()}
        ratio, remark = against_jemalloc(times)
        row(what, times, "{:.2f} s", f"{remark}, {times[OURS] / min(times.values()):.1f}× the best",
            "≤ 1.15× jemalloc", ratio <= 1.15)


def churn_row(what: str, times: Figures) -> None:
    gain = min(times[GLIBC], times[JEMALLOC]) / times[OURS]
    row(f"Churn of touched 1–64 MiB buffers, {what}", times, "{:.2f} s",
        f"{gain:.1f}× as fast as the better of glibc and jemalloc",
        "≥ 3× glibc and jemalloc, and within 5% of the best of the rest",
        gain >= 3 and times[OURS] <= LEVEL * min(times[other] for other in OTHERS))


def churn() -> None:
    command = [str(BUILD / "tests/bench/shim/loops"), "churn"]
    runs = interleave(9, lambda allocator: run(allocator, command))
    halves = {each: [[float(x) for x in sample.output.split()] for sample in runs[each]]
              for each in ALL}
    churn_row("120 from start-up", {each: min(a + b for a, b in halves[each]) for each in ALL})
    churn_row("the last 60 alone", {each: min(last for _, last in halves[each]) for each in ALL})
    peak_row("The same: peak RSS",
             {each: median(sample.peak_bytes for sample in runs[each]) / MIB for each in ALL})


def drop() -> None:
    sizes = {allocator: spike.trace(allocator, 1).final_bytes / MIB for allocator in ALL}
    ratio = sizes[OURS] / min(sizes[rival] for rival in ALL[1:])
    row(f"RSS 1 s after python3 drops 99% of 1 GB, threshold {spike.THRESHOLD_MIB}M", sizes,
        "{:.0f} MiB", f"{ratio:.2f}× the best of the rest", "the lowest of all", ratio < 1)
    traces = {allocator: spike.trace(allocator, 12, has_threshold=False) for allocator in ALL}
    for seconds in (1, 12):
        sizes = {each: [rss for when, rss in traces[each].points if when <= seconds][-1] / MIB
                 for each in ALL}
        peak_row(f"The same at the default settings, {seconds} s after", sizes)


def workload(name: str) -> None:
    what, prepare = WORKLOADS[name]
    with tempfile.TemporaryDirectory() as scratch:
        command = prepare(Path(scratch))
        runs = interleave(7, lambda allocator: run(allocator, command))
    if len({each.output for samples in runs.values() for each in samples}) != 1:
        raise SystemExit(f"{name} gave different output under different allocators")

    times = {allocator: min(each.seconds for each in runs[allocator]) for allocator in ALL}
    ratio, remark = against_jemalloc(times)
    row(f"{what}: time", times, "{:.2f} s", remark + (", a gain" if ratio < 1 / LEVEL else ""),
        "≤ 1.05× jemalloc", ratio <= 1.05)
    peaks = {allocator: median(each.peak_bytes for each in runs[allocator]) / MIB
             for allocator in ALL}
    ratio, remark = against_jemalloc(peaks)
    row(f"{what}: peak RSS", peaks, "{:.0f} MiB", remark, "≤ 1.3× jemalloc", ratio <= 1.3)


def against_glibc(figures: Figures) -> str:
    return f"{figures[OURS] / figures[GLIBC]:.2f}× glibc"


def peak_row(what: str, peaks: Figures) -> None:
    row(what, peaks, "{:.0f} MiB", against_glibc(peaks), "≤ 1.1× glibc + 16 MiB",
        peaks[OURS] <= 1.1 * peaks[GLIBC] + 16)


def loss(name: str) -> None:
    what, command = LOSSES[name]
    runs = interleave(7, lambda allocator: run(allocator, command))
    times = {allocator: min(each.seconds for each in runs[allocator]) for allocator in ALL}
    row(f"{what}: time", times, "{:.2f} s", against_glibc(times), "≤ 1.2× glibc",
        times[OURS] <= 1.2 * times[GLIBC])
    peak_row(f"{what}: peak RSS", {
        allocator: median(each.peak_bytes for each in runs[allocator]) / MIB for allocator in ALL})
    if name == "prefork":
        for place, when in enumerate(("after the last request", "12 s later")):
            if place:
                runs = interleave(1, lambda allocator: run(allocator, [*command, "12"]))
            peak_row(f"{what}: all processes, {when}", {
                allocator: median(int(each.output) for each in runs[allocator]) / MIB
                for allocator in ALL})


def idle() -> None:
    command = [str(BUILD / "tests/bench/shim/loops"), "idle"]
    shares = {each: float(run(each, command, {"MALLOC_CONF": f"narenas:256,{each.options}"
                                              .rstrip(",")}).output) for each in ALL}
    row("256 idle threads, each with an arena", shares, "{:.2f}%", "of a core", "≤ 0.3%",
        shares[OURS] <= 0.3)


def start() -> None:
    def milliseconds(allocator: Allocator) -> float:
        environment = allocator.environment()
        began = time.perf_counter()
        os.waitpid(os.posix_spawn("/bin/true", ["true"], environment), 0)
        return (time.perf_counter() - began) * 1000

    times = {each: median(samples) for each, samples in interleave(300, milliseconds).items()}
    ratio, remark = against_jemalloc(times)
    row("Starting /bin/true", times, "{:.2f} ms", remark, "≤ 0.85× jemalloc", ratio <= 0.85)


BENCHMARKS: dict[str, Callable[[], None]] = {
    "pairs": pairs,
    "small": small_objects,
    "churn": churn,
    "drop": drop,
    **{name: partial(workload, name) for name in WORKLOADS},
    **{name: partial(loss, name) for name in LOSSES},
    "idle": idle,
    "start": start,
}
