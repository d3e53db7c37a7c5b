"""Runs a host under glibc and under the shim at once, and compares the two."""
import contextlib
import os
import pwd
import shutil
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import LIBRARY, MIB, SHIM, ShimTest
from memory import Meter, family

WORKLOADS = Path(__file__).parent / "workloads"
PATIENCE = 600  # Seconds that only a hang would take, with every host at work.
HEAP_IDLE = 10  # The setting's default.


def allowed(under_glibc):
    return 1.1 * under_glibc + 16 * MIB


def unprivileged():
    """Popen's arguments for a server that must not be root."""
    if os.geteuid() != 0:
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


class Side:
    """One run of a host, in a directory of its own."""

    def __init__(self, name, directory, preload):
        self.name, self.preload = name, preload
        self.directory = directory / name
        self.directory.mkdir()
        self.log = self.directory / "log"
        self.log.touch()
        self.process = self.meter = None

    def hand_over(self):
        """Gives the directory to the user whom servers run as."""
        if user := unprivileged():
            for path in [self.directory, *self.directory.rglob("*")]:
                os.chown(path, user["user"], user["group"])

    def start(self, command, stop_signal=signal.SIGKILL, **options):
        self.stop_signal = stop_signal
        environment = {**os.environ, "LD_PRELOAD": self.preload, "TMPDIR": str(self.directory)}
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                command, env=environment, cwd=self.directory, text=True, start_new_session=True,
                **{"stdin": subprocess.PIPE, "stdout": log, "stderr": log, **options})
        self.meter = Meter(self.process.pid)

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if self.process.poll() is not None or time.monotonic() > deadline:
                log = self.log.read_text()[-4000:]
                raise AssertionError(f"under {self.name}, it has ended or is stuck:\n{log}")
            time.sleep(0.05)

    def run_until_idle(self, command):
        """Returns what a program prints before the line "idle". It must then wait for input."""
        output = self.directory / "output"
        with output.open("w") as stream:
            self.start(command, stdout=stream)
        self.wait_until(lambda: output.read_text().endswith("idle\n"))
        return output.read_text().splitlines()[:-1]

    def shimmed(self):
        """For each process, whether it has the shim."""
        return [Path(SHIM).name in Path(f"/proc/{pid}/maps").read_text()
                for pid in family(self.process.pid)]

    def stop(self):
        if not self.process or self.process.poll() is not None:
            return
        members = family(self.process.pid)
        if self.stop_signal != signal.SIGKILL:
            self.process.send_signal(self.stop_signal)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(30)
                return
        for pid in members:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.process.wait()


class HostTest(ShimTest):
    def setUp(self):
        super().setUp()
        # The user whom servers run as may not be able to read the build tree.
        self.directory.chmod(0o755)
        for library in (SHIM, *LIBRARY.parent.glob(f"{LIBRARY.name}.?")):
            Path(shutil.copy(library, self.directory)).chmod(0o755)
        self.glibc = Side("glibc", self.directory, "")
        self.shim = Side("shim", self.directory, str(self.directory / Path(SHIM).name))

    def reserve_port(self):
        """The kernel gives it to nobody else, but a server that sets SO_REUSEADDR may bind it."""
        holder = socket.socket()
        self.addCleanup(holder.close)
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def package(self, variable):
        """Where a server has been unpacked."""
        if not os.environ.get(variable):
            self.skipTest("its Debian package cannot be had")
        with subprocess.Popen(["cat"], stdin=subprocess.PIPE, **unprivileged()) as probe:
            try:
                Meter(probe.pid).look()
            except PermissionError:
                self.skipTest("root may not read another user's smaps here")
        return Path(os.environ[variable])

    def on_both_sides(self, work):
        pool = ThreadPoolExecutor(2)
        self.addCleanup(pool.shutdown)
        for side in (self.glibc, self.shim):
            self.addCleanup(side.stop)
        return list(pool.map(work, (self.glibc, self.shim)))

    def compare(self, title, work, *, processes, needs):
        """`work` takes a Side, leaves at least so many processes idle, and returns their output."""
        expected, output = self.on_both_sides(work)
        self.assertTrue(expected)
        self.assertEqual(output, expected)
        self.compare_memory(title, processes=processes, needs=needs)

    def compare_memory(self, title, *, processes, needs):
        """Whatever glibc keeps, no idle process may hold more than it `needs` under the shim."""
        glibc, shim = self.glibc.meter, self.shim.meter

        def excesses():
            glibc.look()
            shim.look()
            return [what for what, size, limit in (
                ("the idle tree", shim.total, allowed(glibc.total)),
                ("its largest process", shim.largest, allowed(glibc.largest)),
                ("what that has not given back", shim.largest, needs)) if size > limit]

        excesses()
        time.sleep(HEAP_IDLE + 3)
        deadline = time.monotonic() + 3 * HEAP_IDLE
        while (too_large := excesses()) and time.monotonic() < deadline:
            time.sleep(0.5)
        row = f"{title:34}" + "".join(
            f"{getattr(glibc, figure) / MIB:11.0f}{getattr(shim, figure) / MIB:5.0f}"
            for figure in ("peak", "total", "largest"))
        with open(os.environ["FIGURES"], "a") as figures:
            print(row, file=figures)

        for side in (self.glibc, self.shim):
            self.assertIsNone(side.process.poll(), side.log.read_text())
            shimmed = side.shimmed()
            self.assertGreaterEqual(len(shimmed), processes)
            self.assertEqual(set(shimmed), {side is self.shim})
        self.assertEqual(too_large, [], row)
        self.assertLessEqual(shim.peak, allowed(glibc.peak), row)
        self.assertGreater(shim.peak, shim.total + 64 * MIB, f"the work frees too little: {row}")
