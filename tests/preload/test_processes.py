"""fork, vfork and posix_spawn."""
from harness import NO_DECAY, SHIM, ShimTest

WITH_AND_WITHOUT_THE_SHIM = ({"preload": SHIM}, {"preload": "", "allocator": "libc.so"})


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

    def test_malloc_in_a_vfork_child_starts_no_thread_there(self):
        self.scenario("vfork_child_allocates", rss_threshold="16M", **NO_DECAY)

    def test_one_thread_registers_many_handlers_while_another_forks(self):
        self.scenario("handlers_are_registered_during_forks")

    def test_exit_while_other_threads_fork(self):
        self.scenario("exit_while_threads_fork")


class Early(ShimTest):
    """The steps come before any constructor: k makes 40 keys, and t does so with tss_create; h
    registers fork handlers, and w does so by a weak reference; n calls jemalloc directly."""

    def after(self, steps, name, variables=None, **arguments):
        return self.scenario(name, program="early", variables={"EARLY": steps, **(variables or {})},
                             **arguments)

    def test_threads_come_and_go_after_many_keys(self):
        for steps in ("k", "t", "kn"):
            with self.subTest(steps):
                self.after(steps, "threads_come_and_go")

    def test_a_new_thread_forks_after_many_keys(self):
        for steps in ("k", "t", "kn", "nk"):
            with self.subTest(steps):
                self.after(steps, "a_new_thread_forks")

    def test_large_blocks_grow_in_place_if_jemalloc_started_first(self):
        self.after("n", "large_blocks_grow_in_place")

    def test_handlers_from_a_weak_reference_can_allocate(self):
        self.after("w", "handlers_allocate")

    def test_the_environment_is_still_read(self):
        result = self.after("kh", "does_nothing", {"MALLOC_CONF": "stats_print:true"}, stats="on")
        self.assertIn("jemalloc statistics", result.stderr)
        self.assertIn("]: stats: ", result.stderr)

    def test_a_malloc_with_its_own_fork_handlers_after_many_keys(self):
        for arguments in WITH_AND_WITHOUT_THE_SHIM:
            for name in ("handlers_from_main", "handlers_from_first_use"):
                with self.subTest(name, **arguments):
                    self.scenario(name, program="locking_malloc", **arguments)

    def test_our_handlers_outlast_the_destructors(self):
        for arguments in WITH_AND_WITHOUT_THE_SHIM:
            with self.subTest(**arguments):
                self.after("", "fork_after_the_destructors", **arguments)


class Signals(ShimTest):
    def among_older_handlers(self, name):
        self.scenario(name, program="early", variables={"EARLY": "h"}, preload="",
                      allocator="libc.so")

    def test_a_child_that_is_signalled_at_birth_can_allocate_and_exit(self):
        self.scenario("child_is_signalled_at_birth")

    def test_a_handler_can_allocate_while_the_program_maps_or_advises(self):
        self.scenario("handler_allocates_during_calls_on_mappings")

    def test_a_handler_may_jump_out_of_a_fork(self):
        self.scenario("signal_handler_jumps_out_of_a_fork")

    def test_a_sigchld_handler_can_allocate_while_the_program_forks(self):
        self.scenario("children_end_during_later_forks")

    def test_a_handler_can_fork_while_the_program_forks(self):
        self.among_older_handlers("signal_handler_forks_during_a_fork")

    def test_faults_and_a_collectors_signals_reach_a_forking_thread(self):
        self.among_older_handlers("a_forking_thread_can_be_suspended")

    def test_the_mask_is_as_the_program_and_its_fork_handlers_left_it(self):
        self.among_older_handlers("fork_keeps_the_signal_mask")
