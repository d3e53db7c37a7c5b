"""The allocation functions behave as glibc's do, whenever they are called."""
import re
import subprocess
from pathlib import Path

from harness import PLUGIN, SHIM, ShimTest


def exports(library):
    listing = subprocess.check_output(["nm", "-D", "--defined-only", library], text=True)
    return {line.split()[2].partition("@")[0] for line in listing.splitlines()
            if line.split()[1] in "TW" and "@GLIBC_PRIVATE" not in line}


class Symbols(ShimTest):
    def test_the_shim_has_every_allocation_function_of_glibc(self):
        libc = re.search(r"/\S+/libc\.so\.6", Path("/proc/self/maps").read_text())[0]
        family = r"(__libc_)?((m|c|re|p?v|aligned_)alloc|reallocarray|(posix_)?memalign|c?free" \
                 r"|free_(aligned_)?sized|mall(info2?|opt)|malloc_(info|stats|trim|usable_size))"
        wanted = {name for name in exports(libc) if re.fullmatch(family, name)}
        self.assertIn("__libc_pvalloc", wanted)
        self.assertEqual(wanted - exports(SHIM), set())

    def test_every_allocator_pairs_with_every_free(self):
        self.scenario("every_allocator_pairs_with_every_free", rss_threshold="8M")

    def test_sizes_of_zero(self):
        self.scenario("sizes_of_zero")

    def test_impossible_sizes_fail_with_enomem(self):
        self.scenario("impossible_sizes")

    def test_odd_alignments(self):
        self.scenario("odd_alignments")

    def test_realloc_keeps_the_content(self):
        self.scenario("realloc_keeps_the_content", rss_threshold="8M")

    def test_reclaim_inside_malloc_keeps_errno(self):
        self.scenario("success_keeps_errno", rss_threshold="8M", log="debug")

    def test_free_keeps_errno_under_mlockall(self):
        self.scenario("free_keeps_errno_under_mlockall",
                      variables={"MALLOC_CONF": "dirty_decay_ms:0"})

    def test_a_program_can_build_its_own_malloc_on_the_libc_names(self):
        self.scenario("inner_names_do_not_call_back", program="own_malloc")


class Operators(ShimTest):
    def test_every_form_of_new_and_delete(self):
        result = self.scenario("print_calls_to_own_operators", program="operators")
        self.assertEqual(result.stdout, "0 0\n")

    def test_failed_new_calls_the_handler_and_throws(self):
        self.scenario("failed_new_throws", program="operators")

    def test_a_program_that_replaces_only_new_and_delete_gets_the_other_forms_too(self):
        result = self.scenario("print_calls_to_own_operators", program="own_operators")
        self.assertEqual(result.stdout, "6 6\n")


class Moments(ShimTest):
    def test_malloc_before_our_constructor(self):
        result = self.scenario("malloc_before_the_constructor", preload=f"{SHIM} {PLUGIN}")
        self.assertEqual(result.stdout, "unloaded\n")

    def test_fork_handlers_from_before_our_constructor(self):
        self.scenario("fork_handlers_are_older_than_the_constructor", preload=f"{SHIM} {PLUGIN}")

    def test_malloc_inside_dlopen_and_dlclose(self):
        (self.directory / "plugin.so").symlink_to(PLUGIN)
        result = self.scenario("malloc_inside_dlopen", rss_threshold="8M")
        self.assertEqual(result.stdout, "unloaded\n")

    def test_malloc_in_thread_exit_destructors(self):
        self.scenario("malloc_in_thread_exit_destructors", rss_threshold="8M")

    def test_malloc_after_the_exit_handlers(self):
        result = self.scenario("malloc_after_exit_handlers", rss_threshold="8M")
        self.assertEqual(result.stdout, "late\n")

    def test_exit_while_the_reclaimer_is_at_work(self):
        for _ in range(10):
            result = self.scenario("exit_during_reclaim", rss_threshold="8M", stats="on")
            self.assertEqual(result.stdout, "done\n")
