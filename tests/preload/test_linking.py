"""Programs that use libpurgeable or jemalloc themselves."""
import sys

from harness import LIBRARY, PROGRAMS, ShimTest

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
ballast = bytes(100 << 20)
print(library.purgeable_lock(block))
process.free(block)
"""


class Linked(ShimTest):
    def test_the_stand_in_for_unmodified_programs_links_neither_library(self):
        self.scenario("sizes_of_zero")
        needed = self.execute(["readelf", "-d", PROGRAMS / "unmodified"]).stdout
        self.assertIn("libc.so", needed)
        self.assertNotRegex(needed, r"\[lib(purgeable|jemalloc)")

    def test_libpurgeable_alone_leaves_malloc_to_glibc(self):
        self.scenario("malloc_is_glibcs", program="linked", preload="", allocator="libc.so")

    def test_the_program_and_the_shim_share_one_libpurgeable(self):
        self.scenario("malloc_discards_unlocked_memory", program="linked")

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
        (self.directory / LIBRARY.name).symlink_to(LIBRARY)
        return self.scenario("print_result_of_dlopen", **arguments).stdout

    def test_dlopen_alone_fails_for_lack_of_static_tls(self):
        result = self.dlopen(preload="", allocator="libc.so")
        if result == "loaded\n":
            self.skipTest("this jemalloc needs little static TLS")
        self.assertIn("cannot allocate memory in static TLS block", result)

    def test_dlopen_works_under_the_shim(self):
        self.assertEqual(self.dlopen(), "loaded\n")

    def test_dlopen_works_with_the_tunable(self):
        tunable = {"GLIBC_TUNABLES": "glibc.rtld.optional_static_tls=2048"}
        self.assertEqual(self.dlopen(preload="", allocator="libc.so", variables=tunable),
                         "loaded\n")

    def test_ctypes_can_use_the_api_under_the_shim(self):
        # Only the shim can tell the library of the ballast, which is never touched.
        result = self.execute([sys.executable, "-c", CTYPES, LIBRARY])
        self.assertEqual(result.stdout, "True 7\nFalse\n")
