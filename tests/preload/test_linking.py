"""Programs that use libpurgeable or jemalloc themselves."""
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import LIBRARY, NO_DECAY, PROGRAMS, SHIM, ShimTest, alone

CTYPES = """
import ctypes, sys
library, process = ctypes.CDLL(sys.argv[1]), ctypes.CDLL(None)
library.purgeable_malloc.restype = ctypes.c_void_p
library.purgeable_lock.restype = ctypes.c_bool
block = ctypes.c_void_p(library.purgeable_malloc(ctypes.c_size_t(1 << 20)))
ctypes.memset(block, 7, 1 << 20)
library.purgeable_unlock(block)
print(library.purgeable_lock(block), ctypes.string_at(block, 1)[0])
library.purgeable_unlock(block)
library.purgeable_configure(b"rss_threshold", b"64M")
ballast = bytes(63 << 20)
print(library.purgeable_lock(block))
process.free(block)
"""

RECLAIMERS = """
import ctypes, pathlib, sys
ballast = b"x" * (64 << 20)
for mode in (ctypes.RTLD_LOCAL, ctypes.RTLD_GLOBAL):
    ctypes.CDLL(sys.argv[1], mode).purgeable_malloc(ctypes.c_size_t(1))
print([name.read_text() for name in pathlib.Path("/proc/self/task").glob("*/comm")]
      .count("purgeable\\n"))
"""

BESIDE_ROCKSDB = """
#include <purgeable.h>
#include <rocksdb/c.h>
int main(void)
{
    purgeable_free(purgeable_malloc(1));
    rocksdb_cache_destroy(rocksdb_cache_create_lru(1 << 20));
}
"""


class Linked(ShimTest):
    def test_the_stand_in_for_unmodified_programs_links_neither_library(self):
        self.scenario("sizes_of_zero")
        needed = self.execute(["readelf", "-d", PROGRAMS / "unmodified"]).stdout
        self.assertIn("libc.so", needed)
        self.assertNotRegex(needed, r"\[lib(purgeable|jemalloc)")

    def test_libpurgeable_alone_leaves_malloc_to_glibc(self):
        self.scenario("malloc_is_glibcs", program="linked", preload="", allocator="libc.so")

    def test_a_jemalloc_that_is_not_the_allocator_is_left_alone(self):
        self.scenario("malloc_is_glibcs", program="linked", preload="libc.so.6 libjemalloc.so.2",
                      allocator="libc.so")

    def test_a_c_program_can_link_it_beside_rocksdb(self):
        if not Path("/usr/include/rocksdb/c.h").exists():
            self.skipTest("there is no RocksDB")
        (self.directory / "main.c").write_text(BESIDE_ROCKSDB)
        self.execute(["cc", f"-I{Path(__file__).parents[2]}/include", "main.c", LIBRARY,
                      f"-Wl,-rpath,{LIBRARY.parent}", "-lrocksdb"], preload="")
        self.execute(["./a.out"], preload="")

    def test_a_program_with_a_static_thread_sanitizer_starts(self):
        self.need("gcc")
        with tempfile.TemporaryDirectory() as folder:
            program = Path(folder, "sanitized")
            built = subprocess.run(["gcc", "-fsanitize=thread", "-static-libtsan", "-xc", "-", "-o",
                                    program], input=b"int main(void) { return 0; }")
            if built.returncode != 0 or subprocess.run([program]).returncode != 0:
                self.skipTest("ThreadSanitizer does not work here")
            self.execute([program])

    def test_the_heap_is_counted_in_jemallocs_pages(self):
        self.scenario("heap_is_counted_in_jemallocs_pages", program="wide_pages", heap_idle="off")

    def test_an_untouched_block_costs_no_cache_entry(self):
        self.scenario("untouched_block_costs_no_entry", program="linked")

    def test_the_librarys_own_pages_are_not_reported_back_to_it(self):
        self.scenario("cache_grows_just_under_the_threshold", program="linked")

    def test_a_new_threads_first_put_after_many_keys(self):
        self.scenario("first_put_after_many_keys", program="linked")

    def test_a_refused_malloc_takes_addresses_from_a_cache_and_leaves_regions(self):
        self.scenario("refused_malloc_takes_addresses_from_a_cache_alone", program="linked")

    def test_the_program_and_the_shim_share_one_libpurgeable(self):
        self.scenario("malloc_discards_unlocked_memory", program="linked")

    @alone
    def test_a_request_that_the_heap_can_meet_costs_no_region_while_rss_grows(self):
        self.scenario("request_is_met_by_the_heap_while_rss_grows", program="linked", **NO_DECAY)

    def test_the_program_and_the_shim_share_one_jemalloc(self):
        self.scenario("one_jemalloc_serves_both", program="with_jemalloc", heap_idle="5s")

    def test_free_realloc_and_malloc_usable_size_take_purgeable_pointers(self):
        self.scenario("plain_calls_take_purgeable_pointers", program="linked")

    def test_free_can_release_an_adopted_buffer(self):
        self.scenario("adopted_buffer_goes_back_to_malloc", program="linked")

    def test_callbacks_have_the_programs_descriptors(self):
        self.scenario("callbacks_have_the_programs_descriptors", program="linked")


class Loaded(ShimTest):
    def dlopen(self, **arguments):
        (self.directory / LIBRARY.name).unlink(missing_ok=True)
        (self.directory / LIBRARY.name).symlink_to(LIBRARY)
        return self.scenario("print_result_of_dlopen", **arguments).stdout

    def test_dlopen_works_beside_any_allocator(self):
        for preload in ("", SHIM, "libjemalloc.so.2", "libtcmalloc_minimal.so.4"):
            with self.subTest(preload):
                self.assertEqual(self.dlopen(preload=preload, allocator=".so"), "loaded\n")

    def test_the_library_needs_no_allocator_and_little_static_tls(self):
        headers = self.execute(["readelf", "-dlW", LIBRARY], preload="").stdout
        self.assertEqual(re.findall(r"NEEDED.*\[(?!libc\.|libgcc_s\.|ld-)(.*)\]", headers), [])
        self.assertLessEqual(int(re.search(r"TLS +(?:\S+ +){4}(\S+)", headers)[1], 16), 144)

    def test_ctypes_works_and_the_process_has_one_reclaimer(self):
        for preload in ("", SHIM):
            with self.subTest(preload):
                result = self.execute([sys.executable, "-c", RECLAIMERS, LIBRARY], preload=preload)
                self.assertEqual(result.stdout, "1\n")

    def test_ctypes_can_use_the_api_under_the_shim(self):
        # Only the shim can tell the library of the ballast, which is never touched.
        result = self.execute([sys.executable, "-c", CTYPES, LIBRARY])
        self.assertEqual(result.stdout, "True 7\nFalse\n")
