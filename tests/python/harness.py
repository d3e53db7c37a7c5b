"""What the Python package's tests share."""
import ctypes
import os
import subprocess
import sys
import textwrap
import threading
import time
import unittest
from pathlib import Path

BUILD = Path(os.environ["BUILD_DIR"])
MIB = 1 << 20
PATIENCE = 60  # Seconds that only a hang would take.


def suspend(seconds):
    ctypes.CDLL(None).suspend(ctypes.c_long(seconds))


def counted(decorator, function):
    """The decorated function, and the list of the arguments that it has been called with."""
    calls = []

    def note(*args, **kwargs):
        calls.append(args)
        return function(*args, **kwargs)

    return decorator(note), calls


class Case(unittest.TestCase):
    def eventually(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            self.assertLess(time.monotonic(), deadline, "waited in vain")
            time.sleep(0.002)

    def in_threads(self, count, function):
        """Returns what each call has returned or raised."""
        results = [None] * count

        def work(index):
            try:
                results[index] = function(index)
            except Exception as error:
                results[index] = error

        threads = [threading.Thread(target=work, args=(i,), daemon=True) for i in range(count)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(PATIENCE)
            self.assertFalse(thread.is_alive(), "a thread hangs")
        return results

    def switch_threads_often(self):
        self.addCleanup(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(1e-6)

    def run_alone(self, script, **variables):
        """Runs a script in a process of its own, which must succeed quietly. Returns its output."""
        result = subprocess.run([sys.executable, "-c",
                                 "import purgeable\n" + textwrap.dedent(script)],
                                env={**os.environ, "LD_PRELOAD": "", **variables}, text=True,
                                capture_output=True, timeout=PATIENCE)
        self.assertEqual((result.returncode, result.stderr), (0, ""))
        return result.stdout
