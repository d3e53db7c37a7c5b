"""Settings from the environment, and at run time."""
import os

from harness import ShimTest

PRINT = "print_privilege_and_threshold"


class Environment(ShimTest):
    def test_each_bad_value_gets_one_line_and_the_default_stays(self):
        bad = {"rss_threshold": "lots", "rss_target": "101%", "offer_after": "-1s",
               "heap_idle": "", "heap_huge_pages": "maybe", "interval": "0",
               "background": "two\nlines", "log": "%s%n", "log_file": "missing/log",
               "stats": "x" * 10000, "debug": "\x1b[2J", "rss_treshold": "1G"}
        result = self.scenario(PRINT, program="linked", **bad)
        self.assertEqual(result.stdout, "0 auto\n")
        self.assertCountEqual([line.split(": ")[1] for line in result.stderr.splitlines()],
                              [f"PURGEABLE_{name.upper()}" for name in bad])
        self.assertNotIn("\x1b", result.stderr)

    def test_a_bad_value_does_not_harm_an_unmodified_program(self):
        result = self.scenario("thread_starts_late", rss_threshold="99999999999999999999G")
        self.assertRegex(result.stderr, r"\A.*PURGEABLE_RSS_THRESHOLD.*expected a size.*\n\Z")

    def test_a_set_uid_program_ignores_the_environment(self):
        if os.getuid() != 0:
            self.skipTest("needs root")
        arguments = {"program": "linked_to_shim", "preload": "", "rss_threshold": "64M",
                     "log_file": "log", "stats": "on", "nonsense": "1"}
        # Real and effective ids that differ at exec are what a set-uid bit brings about.
        result = self.scenario(PRINT, options={"preexec_fn": lambda: os.setresuid(65534, 0, 0)},
                               **arguments)
        self.assertEqual((result.stdout, result.stderr), ("1 auto\n", ""))
        self.assertEqual(os.listdir(self.directory), [])
        self.assertRegex(self.scenario(PRINT, **arguments).stdout, "^0 64 ?M")


class RunTime(ShimTest):
    def test_the_thread_is_gone_when_background_off_returns(self):
        self.scenario("background_goes_off_and_on", program="linked")

    def test_background_off_lets_the_program_unshare(self):
        self.scenario("unshare_after_background_goes_off", program="linked")

    def test_output_survives_pthread_exit_just_after_background_off(self):
        for _ in range(10):
            result = self.scenario("pthread_exit_after_background_goes_off", program="linked")
            self.assertEqual(result.stdout, "buffered\n")

    def test_a_new_heap_idle_applies_to_pages_already_freed(self):
        self.scenario("heap_idle_changes_at_run_time", program="linked")
