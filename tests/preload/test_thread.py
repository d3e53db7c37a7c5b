"""The library's thread does not disturb a program that knows nothing of it."""
import os
import signal
import subprocess
import sys

from harness import NO_DECAY, PATIENCE, PROGRAMS, SHIM, ShimTest, alone, summaries


class Start(ShimTest):
    def test_it_starts_only_once_the_heap_is_large(self):
        self.scenario("thread_starts_late")

    def test_it_never_starts_with_background_off(self):
        self.scenario("thread_never_starts", background="off")

    def test_it_starts_once_when_many_threads_grow_their_arenas(self):
        self.scenario("threads_grow_the_heap_at_once")

    def test_a_small_program_can_unshare(self):
        self.scenario("unshare_with_a_small_heap")

    def test_unshare_and_nsenter_work(self):
        self.need("unshare", "nsenter")
        self.scenario("unshare_with_a_small_heap")
        holder = self.start(["unshare", "-Ur", "sh", "-c", "cat /proc/$$/maps; echo end; read x"],
                            options={"stdin": subprocess.PIPE})
        self.assertIn(SHIM, "".join(iter(lambda: holder.stdout.readline() or "end\n", "end\n")))
        result = self.execute(["nsenter", "-U", "--preserve-credentials", "-t", str(holder.pid),
                               "cat", "/proc/self/maps"])
        self.assertIn(SHIM, result.stdout)

    def test_malloc_reclaims_if_pthread_create_fails(self):
        self.scenario("no_more_threads_are_allowed", rss_threshold="64M", **NO_DECAY)

    def test_malloc_reclaims_if_rlimit_as_leaves_no_room_for_a_stack(self):
        self.scenario("address_space_is_tight", rss_threshold="64M", **NO_DECAY)


class SteppingAside(ShimTest):
    def test_for_unshare_and_setns(self):
        self.scenario("unshare_with_a_large_heap", heap_idle="100ms")

    def test_for_capset_and_the_set_id_calls(self):
        self.scenario("capset_and_then_setgid", heap_idle="100ms")

    def test_it_loses_the_capabilities_that_the_program_drops(self):
        self.scenario("thread_loses_dropped_capabilities")
        self.scenario("thread_loses_capabilities_at_setuid")

    def test_but_not_for_a_set_id_call_that_it_does_not_upset(self):
        self.scenario("plain_drop_of_privileges_keeps_the_thread")

    @alone
    def test_it_stays_away_while_it_is_in_the_way_all_the_time(self):
        self.scenario("thread_is_in_the_way_all_the_time")

    @alone
    def test_for_a_fork_in_what_looks_like_python_3_12(self):
        self.scenario("is_alone_just_after_a_fork", program="python")

    @alone
    def test_python_3_12_does_not_warn_at_a_fork(self):
        python = os.environ.get("NEW_PYTHON") or sys.executable
        if self.execute([python, "-c", "import sys; print(sys.version_info >= (3, 12))"]
                        ).stdout != "True\n":
            self.skipTest("python3 is older; NEW_PYTHON may name another")
        script = "import os; kept = b'x' * (64 << 20); os.wait() if os.fork() else os._exit(0)"
        self.assertEqual(self.execute([python, "-Walways", "-c", script]).stderr, "")


class Scheduling(ShimTest):
    def test_it_inherits_neither_sched_idle_nor_one_processor(self):
        self.scenario("idle_thread_grows_the_heap")

    def test_nor_does_it_without_privileges(self):
        self.scenario("idle_thread_grows_the_heap_without_privileges")


class Seccomp(ShimTest):
    def test_a_small_heap_makes_only_the_system_calls_of_plain_jemalloc(self):
        self.scenario("confined_with_a_small_heap", preload="libjemalloc.so.2", allocator="libc.so")
        self.scenario("confined_with_a_small_heap")
        self.scenario("confined_with_a_small_heap", rss_threshold="64M", heap_idle="50ms")

    def test_a_large_heap_makes_no_others_either_if_nothing_is_to_be_watched(self):
        self.scenario("confined_with_a_large_heap", background="off", rss_threshold="off",
                      system_pressure="off")
        watched = self.start([PROGRAMS / "unmodified", "confined_with_a_large_heap"])
        self.assertEqual(watched.wait(PATIENCE), -signal.SIGSYS)


class Manners(ShimTest):
    def test_sigwait_gets_its_signals(self):
        self.scenario("sigwait_gets_its_signals")

    def test_the_program_can_close_and_reuse_every_descriptor(self):
        self.scenario("program_reuses_every_descriptor", rss_threshold="16M", **NO_DECAY)

    def test_it_neither_takes_a_descriptor_nor_holds_a_pipe_open(self):
        self.scenario("thread_holds_no_descriptor_of_the_program")

    def test_malloc_is_no_cancellation_point(self):
        result = self.scenario("malloc_is_no_cancellation_point", rss_threshold="8M", log="debug")
        self.assertIn("reclaim (threshold)", result.stderr)

    def test_reclaim_fits_on_the_smallest_stack(self):
        result = self.scenario("threads_have_the_smallest_stack", rss_threshold="8M", log="debug",
                               **NO_DECAY)
        self.assertIn("reclaim (threshold)", result.stderr)


class PthreadExit(ShimTest):
    def test_the_process_ends_with_its_output_and_exit_handlers(self):
        result = self.scenario("main_calls_pthread_exit", stats="on")
        self.assertEqual(result.stdout, "buffered\nhandler\n")
        self.assertEqual(len(summaries(result.stderr)), 1)

    def test_a_worker_that_outlives_main_is_watched_and_waited_for(self):
        result = self.scenario("worker_outlives_main", rss_threshold="16M", **NO_DECAY)
        self.assertEqual(result.stdout, "buffered\nworker\nhandler\n")

    def test_the_process_ends_likewise_without_proc(self):
        for _ in range(8):
            result = self.scenario("main_calls_pthread_exit_without_proc")
            self.assertEqual(result.stdout, "buffered\nhandler\n")
