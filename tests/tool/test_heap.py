"""What the command shows of the shim's heap, and what it does to it."""

import re
import time

from harness import MIB, Case, purgeable

# Blocks from the pool, and from jemalloc's arenas: their size in KiB, and how many make 120 MiB.
KINDS = ((8192, 15), (64, 1920))


def words(text):
    return " ".join(text.split())


class Heap(Case):
    def with_freed_blocks(self, size, count, **options):
        subject = self.preloaded(**options)
        subject.order("blocks", size, count)
        subject.order("free", count)
        return subject

    def test_each_way_of_returning_pages_is_counted_once(self):
        ways = {
            "the idle timer": lambda subject: purgeable("set", subject.pid, "heap_idle=50ms"),
            "a threshold": lambda subject: purgeable("set", subject.pid, "rss_threshold=24M"),
            "trim": lambda subject: purgeable("trim", subject.pid),
            "malloc_trim": lambda subject: subject.order("malloc_trim", 0),
            "a mapping that would raise the peak": lambda subject: subject.order("private", 160),
        }
        for name, way in ways.items():
            for size, count in KINDS:
                with self.subTest(name, size=size):
                    subject = self.with_freed_blocks(size, count, heap_idle="off")
                    self.assertLess(self.stat(subject)["heap_purged_bytes"], 8 * MIB)
                    way(subject)
                    self.eventually(lambda: self.stat(subject)["heap_kept_bytes"] < 12 * MIB)
                    self.assertIn(self.stat(subject)["heap_purged_bytes"],
                                  range(108 * MIB, 132 * MIB))
                    subject.stop()

    def test_a_child_does_not_count_its_parents_kept_pages_as_returned(self):
        for size, count in KINDS:
            subject = self.with_freed_blocks(size, count, heap_idle="1h")
            self.assertGreater(subject.order("stat", "heap_kept_bytes"), 100 * MIB)
            subject.order("fork")
            self.assertLess(subject.order("stat", "heap_kept_bytes"), 8 * MIB)
            self.assertLess(subject.order("stat", "heap_purged_bytes"), 8 * MIB)

    def test_a_heap_that_is_not_measured_is_not_shown_as_empty(self):
        subject = self.subject()
        subject.order("blocks", 8192, 4)
        self.assertRegex(purgeable("stat", subject.pid).stdout, r"Heap +not measured")
        self.assertRegex(purgeable("stat", "--tree", subject.pid).stdout, r" - +- +1.00M ")
        self.assertEqual(self.stat(subject)["heap_allocated_bytes"], 0)

    def test_pages_that_were_never_touched_are_not_counted(self):
        for size, count in ((1 << 20, 1), (512, 2048)):
            subject = self.preloaded()
            self.start_reclaimer(subject)
            subject.order("untouched", size, count)
            subject.order("free", count)
            self.assertNotRegex(purgeable("stat", subject.pid).stdout, r"(GiB|\d{3} MiB) freed")
            self.succeeds(purgeable("trim", subject.pid))
            self.assertLess(self.stat(subject)["heap_purged_bytes"], 32 * MIB)

    def test_it_shows_the_live_heap_the_peak_and_what_was_reused(self):
        subject = self.with_freed_blocks(*KINDS[0])
        subject.order("blocks", 8192, 5)
        self.succeeds(purgeable("trim", subject.pid))
        found = self.stat(subject)
        self.assertEqual(found["heap_reused_bytes"], 40 * MIB)
        self.assertIn(found["rss_peak_bytes"] - found["rss_bytes"], range(76 * MIB, 84 * MIB))
        text = purgeable("stat", subject.pid).stdout
        self.assertRegex(text, r"peak 1[23]\d MiB\n")
        self.assertRegex(text, r"Heap +40.\d MiB live, .* freed but kept; 40.0 MiB reused")
        self.assertRegex(text, r"Returned +0 B purgeable, 8\d.\d MiB of freed heap")

    def test_watching_takes_no_kept_pages(self):
        subject = self.with_freed_blocks(*KINDS[0], heap_idle="off", offer_after="20ms")
        before = self.stat(subject)["heap_kept_bytes"]
        for _ in range(5):
            time.sleep(0.1)  # The memory of the last reply is unmapped meanwhile.
            self.assertGreater(self.stat(subject)["heap_kept_bytes"], before - MIB)

    def test_trim_frees_about_the_size(self):
        for size, count in KINDS:
            subject = self.with_freed_blocks(size, count, heap_idle="off")
            for _ in range(2):
                before = self.stat(subject)["rss_bytes"]
                said = re.fullmatch(r"freed (.*) MiB\n",
                                    purgeable("trim", subject.pid, "20M").stdout)
                self.assertTrue(20 <= float(said[1]) < 26, said)
                self.assertIn(before - self.stat(subject)["rss_bytes"], range(19 * MIB, 26 * MIB))

    def test_it_says_when_live_memory_is_why_rss_is_over_the_threshold(self):
        subject = self.preloaded(rss_threshold="48M")
        subject.order("blocks", 8192, 4)
        self.assertNotIn("Live memory", self.succeeds(purgeable("stat", subject.pid)))
        subject.order("shared", 24)
        text = words(purgeable("stat", subject.pid).stdout)
        self.assertRegex(text, r"Live memory is why .*: 3\d.\d MiB of live heap.*"
                               r"2\d.\d MiB of mapped files.*rss_scope=anonymous")
        subject.order("blocks", 8192, 4)
        text = words(purgeable("stat", subject.pid).stdout)
        self.assertRegex(text, r"Live memory is why .*: 6\d.\d MiB of live heap")
        self.assertNotIn("rss_scope", text)
        self.assertIn("subject (1)\n", purgeable("stat", "--tree", subject.pid).stdout)
