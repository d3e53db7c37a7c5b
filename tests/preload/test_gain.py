"""Freed pages are kept while there is room, and returned when there is not."""
import os
from pathlib import Path
from xml.etree import ElementTree

from harness import NO_DECAY, PROGRAMS, SHIM, ShimTest, alone


class FreedPages(ShimTest):
    def test_reuse_takes_no_page_faults(self):
        self.scenario("reuse_takes_no_faults")

    def test_they_stay_while_there_is_room(self):
        self.scenario("freed_pages_stay", **NO_DECAY)

    @alone
    def test_they_stay_until_their_time_has_come(self):
        self.scenario("freed_pages_stay", offer_after="3s")

    @alone
    def test_those_in_regular_use_are_not_offered(self):
        self.scenario("pages_in_regular_use_stay")

    def test_a_busy_program_returns_those_that_it_does_not_reuse(self):
        for background in ("on", "off"):
            with self.subTest(background=background):
                self.scenario("freed_pages_go_back_during_other_work", heap_idle="100ms",
                              background=background)

    def test_they_go_back_after_heap_idle_with_no_further_malloc(self):
        self.scenario("freed_pages_go_back", heap_idle="200ms")

    def test_they_are_offered_after_offer_after_and_the_kernel_can_take_them(self):
        self.scenario("freed_pages_are_offered", offer_after="100ms", heap_idle="off")

    def test_those_that_were_taken_back_wait_longer_while_there_is_ample_room(self):
        self.scenario("there_is_ample_room", program="linked")
        for size in ("large", "small"):
            self.scenario(f"{size}_blocks_that_were_taken_back_wait")

    def test_offered_ones_go_back_after_heap_idle(self):
        self.scenario("offered_pages_go_back", offer_after="50ms", heap_idle="700ms")

    def test_calloc_clears_them(self):
        self.scenario("calloc_clears_kept_and_offered_pages", offer_after="100ms", heap_idle="off")

    def test_they_go_back_when_other_memory_crosses_the_threshold(self):
        self.scenario("growth_elsewhere_returns_freed_pages", rss_threshold="64M", **NO_DECAY)

    def test_they_go_back_when_live_memory_has_been_over_the_threshold(self):
        self.scenario("freed_pages_go_back", rss_threshold="16M", **NO_DECAY)

    def test_they_go_back_when_the_service_manager_reports_pressure(self):
        fifo = self.directory / "pressure"
        os.mkfifo(fifo)
        with open(fifo, "r+b", buffering=0) as reports:
            process = self.start([PROGRAMS / "unmodified", "pressure_returns_freed_pages"],
                                 variables={"MEMORY_PRESSURE_WATCH": str(fifo)}, **NO_DECAY)
            self.assertEqual(process.stdout.readline(), SHIM + "\n")
            self.assertEqual(process.stdout.readline(), "ready\n")
            self.eventually(lambda: reports.write(b"!") and process.poll() is not None)
            self.finish(process)


class Threshold(ShimTest):
    def test_each_kind_of_allocation_reclaims_before_it_crosses(self):
        self.scenario("allocation_reclaims_first", rss_threshold="64M", background="off",
                      **NO_DECAY)

    def test_many_small_allocations_do_not_overshoot(self):
        for background in ("on", "off"):
            with self.subTest(background=background):
                self.scenario("small_allocations_hold_the_threshold", rss_threshold="64M",
                              background=background, **NO_DECAY)

    def test_a_small_heap_holds_it_without_a_thread(self):
        self.scenario("small_heap_holds_the_threshold", variables={"MALLOC_CONF": "narenas:8"},
                      rss_threshold="64M", **NO_DECAY)

    def test_live_memory_is_never_discarded(self):
        self.scenario("live_memory_survives", rss_threshold="8M", offer_after="0")


class Inspection(ShimTest):
    def test_malloc_trim_trims(self):
        self.scenario("trim", **NO_DECAY)

    def test_malloc_trim_waits_for_a_purge_that_is_under_way(self):
        self.scenario("trim_during_decay", offer_after="off", heap_idle="20ms")

    def test_mallinfo_and_its_kin_report_the_heap(self):
        result = self.scenario("mallinfo_follows_the_heap", **NO_DECAY)
        self.assertGreater(int(ElementTree.fromstring(result.stdout).find("system").get("size")), 0)
        self.assertRegex(result.stderr, r"in use bytes += +[1-9]")


class Options(ShimTest):
    def test_the_users_malloc_conf_wins(self):
        conf = "dirty_decay_ms:1234,muzzy_decay_ms:0,oversize_threshold:16777216"
        result = self.scenario("print_jemalloc_options", variables={"MALLOC_CONF": conf},
                               offer_after="2s", heap_idle="5s")
        self.assertEqual(result.stdout.split(), ["1234", "0", "16777216"])

    def test_the_users_decay_time_runs_even_if_the_program_is_idle(self):
        self.scenario("freed_pages_go_back", variables={"MALLOC_CONF": "dirty_decay_ms:100"},
                      **NO_DECAY)

    def test_the_user_can_keep_pages_whatever_heap_idle_says(self):
        self.scenario("freed_pages_stay", variables={"MALLOC_CONF": "dirty_decay_ms:-1"},
                      heap_idle="10ms")

    def test_an_unrelated_malloc_conf_leaves_the_settings_in_force(self):
        self.scenario("freed_pages_are_offered", variables={"MALLOC_CONF": "narenas:2"},
                      offer_after="100ms", heap_idle="off")

    def test_huge_pages_are_asked_for_only_if_set(self):
        mode = Path("/sys/kernel/mm/transparent_hugepage/enabled")
        if not mode.exists() or "[madvise]" not in mode.read_text():
            self.skipTest("transparent huge pages are not in madvise mode")
        self.assertEqual(self.scenario("print_huge_page_advice").stdout, "plain\n")
        self.assertEqual(self.scenario("print_huge_page_advice", heap_huge_pages="on").stdout,
                         "huge\n")
