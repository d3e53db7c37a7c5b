"""Runs programs under the shim. A keyword argument is a setting: log="off" is PURGEABLE_LOG=off."""
import contextlib
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

BUILD = Path(os.environ["BUILD_DIR"])
PROGRAMS = BUILD / "tests/preload"
PLUGIN = PROGRAMS / ".libs/plugin.so"
LIBRARY = BUILD / ".libs/libpurgeable.so"
SHIM = os.environ.get("SHIM") or str(BUILD / ".libs/libpurgeable-preload.so")
DECOMPRESS = str(BUILD / ".libs/libpurgeable-decompress.so")
MIB = 1 << 20
PATIENCE = 180  # Seconds that only a hang would take.
SKIPPED = 77

# With these, time alone never moves a freed page.
NO_DECAY = {"offer_after": "off", "heap_idle": "off"}


def alone(test):
    """Marks a test that fills every processor, or must not be delayed, to run beside no other."""
    test.alone = True
    return test


def summaries(log):
    """The counters of each summary in a log."""
    return [{name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", line)}
            for line in log.splitlines() if "]: stats: " in line]


class ShimTest(unittest.TestCase):
    """Each test has a directory of its own, in which its programs run."""

    def setUp(self):
        self.directory = Path(tempfile.mkdtemp(prefix="purgeable-"))
        self.addCleanup(shutil.rmtree, self.directory)

    def need(self, *commands):
        for command in commands:
            if not shutil.which(command):
                self.skipTest(f"{command} is not installed")

    def eventually(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            self.assertLess(time.monotonic(), deadline, "waited in vain")
            time.sleep(0.01)

    def start(self, command, *, preload=SHIM, variables=None, options=None, **settings):
        """`variables` go into the environment as they are, and `options` to Popen."""
        environment = {**os.environ, "LD_PRELOAD": preload, **(variables or {}),
                       **{f"PURGEABLE_{name.upper()}": str(value)
                          for name, value in settings.items()}}
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE,
                   "stderr": subprocess.PIPE, **(options or {})}
        process = subprocess.Popen(command, env=environment, cwd=self.directory, text=True,
                                   start_new_session=True, **streams)
        self.addCleanup(self.stop, process)
        return process

    @staticmethod
    def stop(process):
        with process, contextlib.suppress(ProcessLookupError):
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)

    def finish(self, process):
        """Waits for a process that must succeed."""
        stdout, stderr = process.communicate(timeout=PATIENCE)
        if process.returncode == SKIPPED:
            self.skipTest((stderr or "cannot run here").strip())
        self.assertEqual(process.returncode, 0, stderr)
        return subprocess.CompletedProcess(process.args, 0, stdout, stderr)

    def execute(self, command, **arguments):
        return self.finish(self.start(command, **arguments))

    def scenario(self, name, *, program="unmodified", allocator=SHIM, **arguments):
        """Runs one of the scenarios in programs/, and checks whose allocator it had."""
        result = self.execute([PROGRAMS / program, name], **arguments)
        origin, _, result.stdout = result.stdout.partition("\n")
        self.assertIn(os.path.basename(allocator), origin)
        return result
