"""Runs tests of tests/preload, with the arguments and the report of the stand-in for Criterion."""
import fnmatch
import sys
import time
import unittest

import harness

harness.PATIENCE *= 8  # Emulation is slow.

# The rest need compilers or other programs that the guest does not have.
TESTS = [
    "test_gain",
    "test_peak",
    "test_allocation.Moments",
    "test_linking.Linked.test_the_heap_is_counted_in_jemallocs_pages",
    "test_processes",
    "test_thread",
]


def each_test(suite):
    for member in suite:
        yield from each_test(member) if isinstance(member, unittest.TestSuite) else [member]


def is_wanted(name, patterns):
    matching = [pattern for pattern in patterns if fnmatch.fnmatchcase(name, pattern.lstrip("!"))]
    return not matching or not matching[-1].startswith("!")


def run(test):
    result = unittest.TestResult()
    test.run(result)
    for _, text in result.errors + result.failures + result.skipped:
        print("  " + text.strip().replace("\n", "\n  "))
    return "FAIL" if not result.wasSuccessful() else "SKIP" if result.skipped else "PASS"


def main(patterns):
    verdicts = []
    for test in each_test(unittest.defaultTestLoader.loadTestsFromNames(TESTS)):
        name = test.id().partition(".")[2]
        if not is_wanted(name, patterns):
            print(f"[OMIT] {name}")
            continue
        began = time.monotonic()
        verdicts.append(run(test))
        print(f"[{verdicts[-1]}] {name} ({time.monotonic() - began:.1f} s)", flush=True)
    print("{} passed, {} failed, {} skipped".format(*map(verdicts.count, ("PASS", "FAIL", "SKIP"))))


main(sys.argv[1:])
