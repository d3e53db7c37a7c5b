"""fork, vfork and posix_spawn."""
from harness import NO_DECAY, ShimTest


class Children(ShimTest):
    def test_a_forked_child_has_no_thread_and_can_unshare(self):
        self.scenario("child_can_unshare")

    def test_a_forked_child_that_grows_gets_a_thread_of_its_own(self):
        self.scenario("child_gets_its_own_thread", rss_threshold="16M", **NO_DECAY)

    def test_fork_and_posix_spawn_in_the_middle_of_a_reclaim(self):
        result = self.scenario("fork_and_spawn_during_reclaim", rss_threshold="8M", log="info")
        self.assertIn("reclaim (threshold)", result.stderr)

    def test_a_child_forked_while_the_thread_returns_pages_can_still_return_its_own(self):
        self.scenario("child_forked_during_decay_can_trim", offer_after="off", heap_idle="20ms")

    def test_fork_while_one_thread_flushes_every_stream_and_another_reads_a_line(self):
        self.scenario("fork_among_streams")

    def test_fork_when_many_thread_keys_are_older_than_jemallocs(self):
        self.scenario("fork_after_many_keys", program="linked")

    def test_malloc_in_a_vfork_child_starts_no_thread_there(self):
        self.scenario("vfork_child_allocates", rss_threshold="16M", **NO_DECAY)
