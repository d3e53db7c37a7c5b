"""Each program against itself without the decompression cache, in turns. The fastest run counts."""
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[2]
LIBRARIES = Path(os.environ["BUILD_DIR"]) / ".libs"
WITH = {"LD_PRELOAD": str(LIBRARIES / "libpurgeable-decompress.so")}
WITH_SHIM = {"LD_PRELOAD": f"{LIBRARIES}/libpurgeable-preload.so:{WITH['LD_PRELOAD']}"}
IMAGES = [sys.executable, str(ROOT / "docs/examples/images.py")]
READERS = [sys.executable, str(HERE / "readers.py")]
# The images, compressed and not, are this many MiB.
IMAGES_MIB = 71


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_mib: float
    checksum: str


@dataclass(frozen=True)
class Job:
    command: Sequence[str]
    variables: Mapping[str, str]
    times_itself: bool = True

    def run(self) -> Run:
        """The peak comes from GNU time: a child of ours would start with our own."""
        start = time.perf_counter()
        settings = [f"{name}={value}" for name, value in self.variables.items()]
        result = subprocess.run(["time", "-f%M", "env", *settings, *self.command], check=True,
                                capture_output=True)
        seconds = time.perf_counter() - start
        peak = int(result.stderr.split()[-1]) / 1024
        if not self.times_itself:
            return Run(seconds, peak, str(zlib.crc32(result.stdout)))
        own_seconds, _, checksum = result.stdout.decode().split()
        return Run(float(own_seconds), peak, checksum)


def compare(rounds: int, *jobs: Job) -> list[Run]:
    runs = [[job.run() for job in jobs] for _ in range(rounds)]
    if len({run.checksum for turn in runs for run in turn}) != 1:
        raise SystemExit(f"the outputs differ: {jobs[0].command}")
    return [min((turn[place] for turn in runs), key=lambda run: run.seconds)
            for place in range(len(jobs))]


def row(what: str, result: str, target: str = "", met: bool = True) -> None:
    print(f"| {what} | {result} | {target} | {('yes' if met else '**no**') if target else ''} |",
          flush=True)


def gain(plain: Run, cached: Run) -> str:
    return (f"{plain.seconds / cached.seconds:.1f}× as fast ({cached.seconds:.2f} s against "
            f"{plain.seconds:.2f} s; peak {cached.peak_mib:.0f} MiB against {plain.peak_mib:.0f})")


def gain_row(what: str, plain: Run, cached: Run, target: float) -> None:
    row(what, gain(plain, cached), f"≥ {target}×", plain.seconds >= target * cached.seconds)


def cost_row(what: str, plain: Run, cached: Run) -> None:
    ratio, more = cached.seconds / plain.seconds, cached.peak_mib - plain.peak_mib
    row(what, f"{ratio:.2f}× the time ({plain.seconds:.2f} s without), {more:+.1f} MiB",
        "≤ 1.05×, ≤ 8 MiB more", ratio <= 1.05 and more <= 8)


def reader(name: str, folder: Path) -> list[str]:
    path = folder / name.split("-")[0]
    if not path.exists():
        subprocess.run([*READERS, name, "write", path], check=True)
    return [*READERS, name, "read", str(path)]


def rows(folder: Path) -> None:
    command = reader("h5py", folder)
    plain, cached, both, sized = compare(3, Job(command, {}), Job(command, WITH),
                                         Job(command, WITH_SHIM),
                                         Job(reader("h5py-sized", folder), {}))
    gain_row("h5py, 400 rows of a 4096² array in gzip chunks of 256²", plain, cached, 15)
    row("The same with the shim too, as `purgeable run` has it", gain(plain, both))
    row("The same with no library, and a chunk cache sized by hand", gain(plain, sized))


def images(folder: Path) -> None:
    path = str(folder / "images")
    subprocess.run([*IMAGES, "write", path], check=True)
    command = [*IMAGES, "read", path, "10000"]
    base = int(Job(command, {}).run().peak_mib)
    half = base + IMAGES_MIB // 2
    plain, cached, both, sized, halved, cramped = compare(
        3, Job(command, {}), Job(command, WITH), Job(command, WITH_SHIM),
        Job([*command, "64"], {}), Job(command, {**WITH, "PURGEABLE_RSS_THRESHOLD": f"{half}M"}),
        Job(command, {**WITH, "PURGEABLE_RSS_THRESHOLD": f"{base // 2}M"}))
    gain_row("h5py, 10,000 shuffled Fashion-MNIST images", plain, cached, 7)
    row("The same with the shim too, as `purgeable run` has it", gain(plain, both))
    row("The same with no library, and a chunk cache sized by hand", gain(plain, sized))
    row(f"The same with room for half: a threshold of {half} MiB", gain(plain, halved),
        "≥ 1.5×, and the threshold holds",
        plain.seconds >= 1.5 * halved.seconds and halved.peak_mib <= half + 2)
    cost_row("The same with no room at all", plain, cramped)


def others(folder: Path) -> None:
    for name, what in (("netcdf", "netCDF4, 40 time series across 256 compressed maps"),
                       ("zarr", "zarr with zstd, 400 rows"),
                       ("gdal", "GDAL, 2,000 windows of a tiled GeoTIFF, opened each time")):
        command = reader(name, folder)
        plain, cached = compare(3, Job(command, {}), Job(command, WITH))
        gain_row(what, plain, cached, 3.5)


def once(folder: Path) -> None:
    """The tarball is unpacked in memory, since waits for a disk would hide the library's cost."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as destination:
        read_once(folder, destination)


def read_once(folder: Path, destination: str) -> None:
    with tarfile.open(folder / "files.tar.gz", "w:gz", compresslevel=6) as archive:
        archive.add(os.path.dirname(os.__file__), "files", filter=lambda member: member
                    if member.isfile() or member.isdir() else None)
    commands = {
        "One pass of h5py": reader("h5py-once", folder),
        "python3 lists a tarball and unpacks it": [
            sys.executable, "-c", "import sys, tarfile; archive = tarfile.open(sys.argv[1]); "
            "print(len(archive.getnames())); archive.extractall(sys.argv[2])",
            str(folder / "files.tar.gz"), destination]}
    if (ROOT / ".git").exists():
        commands["git log -p of this project"] = ["git", "-C", str(ROOT), "log", "-p"]
    for what, command in commands.items():
        if "h5py" in what:
            command = ["sh", "-c", '"$@" | cut -d " " -f 3', "-", *command]
        plain, cached = compare(15, Job(command, {}, False), Job(command, WITH, False))
        cost_row(what, plain, cached)


BENCHMARKS: dict[str, Callable[[Path], None]] = {
    "rows": rows, "images": images, "others": others, "once": once}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(BENCHMARKS):
        sys.exit(f"the benchmarks here are: {' '.join(BENCHMARKS)}")
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[1:] or BENCHMARKS:
            BENCHMARKS[chosen](Path(scratch))
