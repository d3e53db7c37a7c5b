"""Runs a folder's unittest tests several at a time, each in a process of its own."""
import argparse
import collections
import json
import os
import sys
import tempfile
import time
import unittest


def is_alone(test):
    """Those whose methods have the attribute `alone` run last, one at a time."""
    return hasattr(getattr(test, test.id().rpartition(".")[2], None), "alone")


def flatten(suite):
    for item in suite:
        yield from flatten(item) if isinstance(item, unittest.TestSuite) else [item]


def outcome(test):
    """The verdict, and what there is to say about it."""
    result = unittest.TestResult()
    unittest.TestSuite([test]).run(result)
    if not result.wasSuccessful():
        faults = result.errors + result.failures
        return "FAIL", "".join(f"\n{part}\n{text}" for part, text in faults)
    if result.skipped:
        return "skip", ": " + "; ".join(reason for _, reason in result.skipped)
    return "ok", ""


class Runner:
    def __init__(self):
        self.running = {}
        self.verdicts = collections.Counter()

    def start(self, test):
        report = tempfile.TemporaryFile("w+")
        child = os.fork()
        if child == 0:
            try:
                json.dump(outcome(test), report)
                report.flush()
                sys.stdout.flush()
            except KeyboardInterrupt:
                test.doCleanups()
            finally:
                os._exit(0)
        self.running[child] = test, report, time.monotonic()

    def collect(self):
        child, status, usage = os.wait4(-1, 0)
        if child not in self.running:
            return
        test, report, began = self.running.pop(child)
        with report:
            report.seek(0)
            text = report.read()
        verdict, details = json.loads(text) if text else ("FAIL", f": died, status {status:#x}")
        self.verdicts[verdict] += 1
        print(f"{verdict:4} {time.monotonic() - began:5.1f} s,"
              f" {usage.ru_utime + usage.ru_stime:4.1f} of CPU  {test.id()}{details}", flush=True)

    def run(self, tests, jobs):
        try:
            for test in tests:
                while len(self.running) >= jobs:
                    self.collect()
                self.start(test)
        finally:
            while self.running:
                self.collect()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("-j", type=int, default=min(len(os.sched_getaffinity(0)) + 1, 6),
                        dest="jobs", help="how many run at a time")
    parser.add_argument("-k", action="append", default=[], dest="words",
                        help="run only the tests whose names have this in them")
    arguments = parser.parse_args()
    loader = unittest.TestLoader()
    loader.testNamePatterns = [f"*{word}*" for word in arguments.words] or None
    tests = list(flatten(loader.discover(arguments.folder)))
    if not tests or arguments.jobs < 1:
        parser.error("nothing would run")
    runner = Runner()
    runner.run([test for test in tests if not is_alone(test)], arguments.jobs)
    runner.run(filter(is_alone, tests), 1)
    passed, failed, skipped = (runner.verdicts[verdict] for verdict in ("ok", "FAIL", "skip"))
    print(f"{passed} passed, {failed} failed, {skipped} skipped")
    return 1 if failed else 0 if passed else 77


if __name__ == "__main__":
    sys.exit(main())
