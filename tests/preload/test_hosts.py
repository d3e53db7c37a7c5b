"""Hosts with habits that break an allocator: deep binding, other allocators, and sandboxes."""
import ctypes
import os
import re
import socket
import struct
import subprocess

from harness import PROGRAMS, SHIM, ShimTest

PHP = """<?php
$page = new DOMDocument();
$page->loadXML("<a>" . str_repeat("<b>é</b>", 50000) . "</a>");
$base = new SQLite3(":memory:");
echo mb_strlen($page->textContent), $base->querySingle("SELECT length(zeroblob(9000000))"),
    curl_escape(curl_init(), "a b"), count(get_loaded_extensions()),
    str_contains(file_get_contents("/proc/self/maps"), "libpurgeable-preload") ? " shim" : "";
"""

STATIC_RUNTIME = """
#include <cstdint>
#include <new>
int main(int count, char **) {
    static int calls;
    std::set_new_handler([] { calls++; std::set_new_handler(nullptr); });
    try { operator delete(operator new(SIZE_MAX / 4 / count)); }
    catch (const std::bad_alloc &) { return calls != 1; }
    return 1;
}
"""

OWN_NALLOCX = """
#include <stdlib.h>
#include <string.h>
size_t nallocx(size_t size, int flags) { abort(); }
int main(void) {
    char *block = 0;
    for (size_t size = 1; size < 50000000; size += size / 3 + 1)
        block = memset(realloc(block, size), 1, size);
}
"""

KILL_PROCESS, ALLOW = 0x80000000, 0x7fff0000


class Plugins(ShimTest):
    def test_a_deeply_bound_one_shares_the_heap_and_keeps_its_other_bindings(self):
        self.assertEqual(self.scenario("print_name_from_a_deeply_bound_plugin").stdout,
                         "the plug-in's\n")
        self.assertEqual(self.scenario("print_name_from_a_plugin").stdout, "the program's\n")

    def test_a_deeply_bound_one_beside_an_object_that_is_mapped_below_its_link_address(self):
        """gVisor's vDSO is such an object."""
        (self.directory / "high.c").write_text("int high;\n")
        self.execute(["cc", "-shared", "high.c", "-o", "high.so",
                      "-Wl,-soname,high.so,-Ttext-segment=0x800000000000"], preload="")
        self.scenario("print_name_from_a_deeply_bound_plugin", preload=f"{SHIM}:./high.so")

    def test_a_c_program_has_no_cpp_runtime_until_a_plugin_brings_it(self):
        self.scenario("plugin_brings_the_cpp_runtime")

    def test_such_a_plugin_can_catch_the_end_of_memory(self):
        self.scenario("plugin_runs_out_of_memory")

    def test_a_program_with_the_runtime_linked_in_can_catch_bad_alloc(self):
        (self.directory / "main.cpp").write_text(STATIC_RUNTIME)
        self.execute(["c++", "-static-libstdc++", "main.cpp", SHIM,
                      f"-Wl,-rpath,{os.path.dirname(SHIM)}"], preload="")
        self.execute(["./a.out"], preload="")

    def test_the_shim_does_not_call_a_programs_own_nallocx(self):
        (self.directory / "main.c").write_text(OWN_NALLOCX)
        self.execute(["cc", "-fno-builtin", "-rdynamic", "main.c"], preload="")
        self.execute(["./a.out"])

    def test_the_shim_has_no_undefined_symbol(self):
        self.assertNotIn("undefined", self.execute(["ldd", "-r", SHIM], preload="").stdout)

    def test_jemallocs_profiler_works(self):
        options = {"MALLOC_CONF": "prof:true,prof_final:true,lg_prof_sample:12"}
        result = self.scenario("buffer_grows", variables=options)
        if "Invalid conf" in result.stderr:
            self.skipTest("this jemalloc has no profiler")
        self.assertTrue(list(self.directory.glob("jeprof.*.heap")))


def fastcgi(port, script):
    """One request. Returns the body of the answer."""
    def record(kind, content):
        return struct.pack(">BBHHxx", 1, kind, 1, len(content)) + content

    parameters = b"".join(bytes([len(name), len(value)]) + name + value for name, value in (
        (b"SCRIPT_FILENAME", bytes(script)), (b"REQUEST_METHOD", b"GET")))
    with socket.create_connection(("127.0.0.1", port), timeout=60) as connection:
        connection.sendall(record(1, struct.pack(">H6x", 1)) + record(4, parameters)
                           + record(4, b"") + record(5, b""))
        stream, output = connection.makefile("rb"), b""
        while header := stream.read(8):
            _, kind, _, length, padding = struct.unpack(">BBHHBx", header)
            output += stream.read(length + padding)[:length] if kind == 6 else b""
            if kind == 3:
                break
    return output.partition(b"\r\n\r\n")[2].decode()


class Php(ShimTest):
    def setUp(self):
        super().setUp()
        self.need("php")
        self.script = self.directory / "page.php"
        self.script.write_text(PHP, encoding="utf-8")

    def test_the_command_runs_with_its_extensions(self):
        plain = self.execute(["php", self.script], preload="").stdout
        self.assertIn("500009000000a%20b", plain)
        self.assertEqual(self.execute(["php", self.script]).stdout, plain + " shim")

    def test_php_fpm_serves_requests(self):
        if not os.access(os.environ.get("PHP_FPM", ""), os.X_OK):
            self.skipTest("there is no php-fpm")
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        log = self.directory / "log"
        log.write_text("")
        (self.directory / "conf").write_text(
            f"[global]\nerror_log={log}\n[www]\nlisten=127.0.0.1:{port}\n"
            "pm=static\npm.max_children=2\npm.max_requests=2\n")
        extensions = self.execute(["php", "-r", "echo PHP_CONFIG_FILE_SCAN_DIR;"], preload="")
        server = self.start([os.environ["PHP_FPM"], "-F", "-R", "-y", self.directory / "conf"],
                            variables={"PHP_INI_SCAN_DIR": extensions.stdout})
        self.eventually(lambda: "ready to handle" in log.read_text() or server.poll() is not None)
        for _ in range(6):
            self.assertRegex(fastcgi(port, self.script), r"^500009000000a%20b\d+ shim$")
        server.terminate()
        self.finish(server)


class OtherAllocators(ShimTest):
    """A library that is preloaded after the shim is where one that the program links would be."""

    def test_every_operator_is_the_shims(self):
        for other in ("libtcmalloc_minimal.so.4", "libmimalloc.so.2", "libjemalloc.so.2"):
            for name in ("stable_sort", "print_calls_to_own_operators", "failed_new_throws"):
                with self.subTest(other=other, name=name):
                    result = self.scenario(name, program="operators", preload=f"{SHIM} {other}")
                    if "cannot be preloaded" in result.stderr:
                        self.skipTest(f"there is no {other}")


def calls_in(group):
    lines = subprocess.check_output(["systemd-analyze", "syscall-filter", group], text=True)
    names = re.findall(r"^ +([@\w-]+)$", lines, re.M)
    return {call for name in names for call in (calls_in(name) if name[0] == "@" else [name])}


def confiner(calls):
    """A function that kills the process at any other call, as SystemCallFilter= does."""
    library = ctypes.CDLL("libseccomp.so.2")
    library.seccomp_init.restype = ctypes.c_void_p
    rules = ctypes.c_void_p(library.seccomp_init(ctypes.c_uint32(KILL_PROCESS)))
    for call in calls:
        number = library.seccomp_syscall_resolve_name(call.encode())
        if number >= 0:
            library.seccomp_rule_add(rules, ctypes.c_uint32(ALLOW), number, 0)
    return lambda: library.seccomp_load(rules) == 0 or os._exit(77)


class Systemd(ShimTest):
    def setUp(self):
        super().setUp()
        self.need("systemd-analyze")
        calls = calls_in("@system-service") - calls_in("@resources")
        self.assertIn("mmap", calls)
        self.confine = confiner(calls)

    def test_the_filter_kills(self):
        process = self.start(["nice", "true"], preload="", options={"preexec_fn": self.confine})
        self.assertEqual(process.wait(), -31)

    def test_every_feature_works_under_the_recommended_filter(self):
        for preload, allocator in ((SHIM, SHIM), ("", "libc.so")):
            with self.subTest(allocator):
                result = self.scenario("uses_every_feature", program="linked", preload=preload,
                                       allocator=allocator, options={"preexec_fn": self.confine},
                                       log="debug", stats="on")
                self.assertIn("reclaim (threshold)", result.stderr)

    def test_the_threads_lines_reach_the_journal(self):
        journal, stream = socket.socketpair()
        with journal, stream:
            status = os.fstat(stream.fileno())
            self.finish(self.start(
                [PROGRAMS / "unmodified", "thread_alone_logs"], rss_threshold="64M", log="debug",
                variables={"JOURNAL_STREAM": f"{status.st_dev}:{status.st_ino}"},
                options={"preexec_fn": self.confine, "stderr": stream}))
            stream.close()
            self.assertIn("reclaim (threshold)", journal.makefile().read())
