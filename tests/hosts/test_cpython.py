"""CPython's own tests of threads and processes."""
import importlib.util
import sys
from itertools import count

from comparison import WORKLOADS, HostTest, Side
from harness import MIB

ATTEMPTS = 3
serial = count()


def run(side, patterns):
    """The verdict on each test, and what the workers have computed."""
    lines = side.run_until_idle([sys.executable, WORKLOADS / "cpython.py", *patterns])
    return (dict(line.split()[1:] for line in lines if line.startswith("verdict ")),
            [line for line in lines if line.startswith("digest ")])


class CPython(HostTest):
    def require_a_pass_alone(self, name):
        """Many of these tests allow a fraction of a second for something, and so fail now and then
        on a busy machine. A crash or a hang gets no second attempt."""
        for _ in range(ATTEMPTS):
            print(f"     {name} did not pass under the shim, and is run again", flush=True)
            side = Side(f"shim{next(serial)}", self.directory, self.shim.preload)
            self.addCleanup(side.stop)
            if run(side, [name])[0].get(name) == "passed":
                return
        self.fail(f"{name} passes only under glibc:\n{side.log.read_text()}")

    def compare_tests(self, title, least, *patterns):
        if not importlib.util.find_spec("test.test_threading"):
            self.skipTest("CPython's tests are not installed")
        (expected, expected_digests), (verdicts, digests) = self.on_both_sides(
            lambda side: run(side, [f"test.{pattern}" for pattern in patterns]))
        passed = [name for name, verdict in expected.items() if verdict == "passed"]
        self.assertGreaterEqual(len(passed), least)
        for name in passed:
            if verdicts.get(name) != "passed":
                self.require_a_pass_alone(name)
        self.assertEqual(len(digests), 2)
        self.assertEqual(digests, expected_digests)
        self.compare_memory(f"CPython, {len(passed)} of {title}", processes=3, needs=48 * MIB)

    def test_threads(self):
        self.compare_tests("threads", 250, "test_thread.*", "test_threading.*",
                           "test_threading_local.*", "test_threadsignals.*", "test_queue.*")

    def test_fork_and_subprocess(self):
        self.compare_tests("subprocess", 250, "test_fork1.*", "test_subprocess.*")

    def test_multiprocessing(self):
        self.compare_tests("multiprocessing", 90, "test_multiprocessing_fork.WithProcesses*")
