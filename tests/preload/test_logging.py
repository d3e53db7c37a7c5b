"""A log line goes where the user meant it to, or nowhere."""
import os

from harness import MIB, NO_DECAY, ShimTest, summaries

TALKATIVE = {"rss_threshold": "16M", "log": "debug", "stats": "on", **NO_DECAY}


class Destination(ShimTest):
    def test_lines_go_to_stderr(self):
        result = self.scenario("provoke_logging", **TALKATIVE)
        self.assertRegex(result.stderr, r"\A(purgeable\[\d+\]: .*\n)+\Z")
        self.assertRegex(result.stderr, r"reclaim \(threshold\): freed \d{5} KiB")

    def test_nothing_is_logged_by_default(self):
        self.assertEqual(self.scenario("provoke_logging", rss_threshold="16M").stderr, "")

    def test_a_file_that_takes_the_place_of_stderr_gets_no_line(self):
        for name in ("stderr_becomes_a_data_file", "stderr_becomes_a_data_file_later"):
            with self.subTest(name):
                self.scenario(name, **TALKATIVE)
                self.assertEqual((self.directory / "data").read_text(), "mine")

    def test_nor_does_it_if_the_program_started_without_stderr(self):
        self.scenario("stderr_becomes_a_data_file", options={"preexec_fn": lambda: os.close(2)},
                      **TALKATIVE)
        self.assertEqual((self.directory / "data").read_text(), "mine")

    def test_a_pipe_that_takes_the_place_of_stderr_gets_no_line(self):
        self.scenario("stderr_becomes_a_data_pipe", **TALKATIVE)

    def test_a_stderr_that_nobody_reads_raises_no_sigpipe(self):
        reader, writer = os.pipe()
        os.close(reader)
        self.addCleanup(os.close, writer)
        self.scenario("provoke_logging", options={"stderr": writer}, **TALKATIVE)

    def test_log_file_works_when_stderr_is_closed(self):
        self.assertEqual(self.scenario("stderr_is_closed", log_file="log", **TALKATIVE).stderr, "")
        self.assertIn("reclaim (threshold)", (self.directory / "log").read_text())


class Summary(ShimTest):
    def test_it_tells_what_was_reclaimed(self):
        result = self.scenario("provoke_logging", rss_threshold="16M", stats="on", **NO_DECAY)
        [summary] = summaries(result.stderr)
        self.assertEqual(summary["rss_threshold"], 16 * MIB)
        self.assertGreater(summary["reclaims"], 0)
        self.assertGreater(summary["heap_purged_bytes"], 24 * MIB)
        self.assertEqual(summary["discarded_bytes"], 0)

    def test_it_survives_an_exit_handler_that_closes_stderr(self):
        result = self.scenario("exit_handler_replaces_stderr", stats="on")
        self.assertEqual(len(summaries(result.stderr)), 1)
        self.assertEqual((self.directory / "data").read_text(), "mine")

    def test_it_tells_what_was_kept(self):
        [summary] = summaries(self.scenario("reuse_takes_no_faults", stats="on").stderr)
        self.assertGreater(summary["heap_kept_bytes"], 40 * MIB)
        self.assertEqual(summary["reclaims"], 0)
