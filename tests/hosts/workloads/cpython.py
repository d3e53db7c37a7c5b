"""Runs the CPython tests that match the patterns, and prints the verdict on each. It then gives a
pair of forked workers some work, and leaves them idle."""
import faulthandler
import fnmatch
import hashlib
import multiprocessing
import os
import signal
import sys
import unittest

from side_by_side import flatten


class Verdicts(unittest.TestResult):
    """A test that fails in part has failed."""

    def startTest(self, test):
        super().startTest(test)
        print("starting", test.id(), file=sys.__stderr__, flush=True)
        self.before = len(self.failures + self.errors), len(self.skipped)

    def stopTest(self, test):
        super().stopTest(test)
        failed = len(self.failures + self.errors) > self.before[0]
        skipped = len(self.skipped) > self.before[1]
        verdict = "failed" if failed else "skipped" if skipped else "passed"
        print("\nverdict", test.id(), verdict, file=sys.__stdout__, flush=True)


def run_tests(patterns):
    # With a large heap, the library has its thread through every fork.
    ballast = [bytes([number]) * (300 << 10) for number in range(200)]
    result, suite = Verdicts(), unittest.TestSuite()
    for pattern in patterns:
        module = unittest.defaultTestLoader.loadTestsFromName(".".join(pattern.split(".")[:2]))
        suite.addTests(test for test in flatten(module) if fnmatch.fnmatch(test.id(), pattern))
    suite.run(result)
    for test, text in result.failures + result.errors:
        print(test, text, file=sys.stderr, flush=True)
    assert all(block.count(number) == len(block) for number, block in enumerate(ballast))


def digest(barrier):
    blocks = [bytes([number % 256]) * (1000 + 499 * number) for number in range(400)]
    print("digest", hashlib.md5(b"".join(blocks)).hexdigest(), flush=True)
    del blocks
    barrier.wait()
    signal.pause()


if __name__ == "__main__":
    faulthandler.enable()
    # A background job inherits these as ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGQUIT, signal.SIG_DFL)
    commands = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    run_tests(sys.argv[1:])
    done = multiprocessing.Barrier(2)
    for _ in range(2):
        multiprocessing.Process(target=digest, args=(done,), daemon=True).start()
        done.wait()
    print("idle", flush=True)
    os.read(commands, 1)
