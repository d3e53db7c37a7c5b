"""Every caller reaches the copy of the codec that it would have, and nobody sees a new symbol."""
import json
import re
import subprocess
import sys
from pathlib import Path

from harness import BUILD, DECOMPRESS, ShimTest, summaries

CALLER = Path(__file__).parent / "caller.c"
LOADER = """
#include <dlfcn.h>
#include <string.h>
int main(int count, char **arguments)
{
    for (int i = 2; i < count; i++) {
        void *plugin = dlopen(arguments[i], strstr(arguments[i], "deep") ? RTLD_NOW | RTLD_DEEPBIND
                                                                         : RTLD_LAZY);
        if (!plugin || ((int (*)(int))dlsym(plugin, "read_again"))(10) != 0)
            return 1;
        if (strcmp(arguments[1], "close") == 0)
            dlclose(plugin);
    }
}
"""
# Two libraries with one name for different functions, and slow enough to be stored.
STAND_IN = """
#include <string.h>
size_t ZSTD_decompress(void *to, size_t room, const void *from, size_t size)
{
    for (volatile int spin = 0; spin < 5000000; spin++) {
    }
    memset(to, LETTER, room);
    return room;
}
MORE
"""
COMPARE = """
import ctypes, sys
output = ctypes.create_string_buffer(1 << 20)
libraries = {letter: ctypes.CDLL(f"./{letter}.so") for letter in sys.argv[1]}
for letter in sys.argv[1] * 10:
    libraries[letter].ZSTD_decompress(output, ctypes.c_size_t(1 << 20), b"x", ctypes.c_size_t(1))
    assert output.raw == letter.encode() * (1 << 20)
"""


def system_file(name):
    return subprocess.check_output(["cc", f"-print-file-name={name}"], text=True).strip()


class Binding(ShimTest):
    def build(self, *arguments):
        subprocess.run(["cc", *arguments], cwd=self.directory, check=True)

    def build_stand_in(self, letter, *flags):
        (self.directory / "stand_in.c").write_text(STAND_IN)
        self.build("-shared", "-fPIC", f"-DLETTER='{letter}'", *flags, "stand_in.c", "-o",
                   f"{letter}.so")

    def hits(self, command):
        log = self.execute(command, preload=DECOMPRESS, stats="on").stderr
        return summaries(log)[0]["decompressions_saved"]

    def load(self, *names, close=False):
        (self.directory / "loader.c").write_text(LOADER)
        self.build("loader.c", "-o", "loader")
        return self.hits(["./loader", "close" if close else "keep", *names])

    def bundle(self, number, name="plugin"):
        """As in a wheel: a copy of zlib with a name of its own, beside the plug-in."""
        copy = f"libz-{number:02}.1"
        library = Path(system_file("libz.so.1")).read_bytes()
        renamed = library.replace(b"libz.so.1\0", copy.encode() + b"\0")
        (self.directory / copy).write_bytes(renamed)
        self.build("-shared", "-fPIC", CALLER, copy, "-Wl,-rpath,$ORIGIN", "-o",
                   f"{name}{number}.so")
        return f"./{name}{number}.so"

    def test_it_exports_no_name_of_a_codec_and_links_none(self):
        symbols = subprocess.check_output(["nm", "-D", "--defined-only", DECOMPRESS], text=True)
        self.assertEqual(
            {line.split()[-1] for line in symbols.splitlines()
             if "gcov" not in line and "mangle_path" not in line},
            {"__gmon_start__", "unshare", "setns", "capset", "setgroups", "initgroups",
             *(f"set{which}{kind}id" for which in ("", "e", "re", "res") for kind in "ug")})
        maps = self.execute(["cat", "/proc/self/maps"], preload=DECOMPRESS).stdout
        self.assertIn("libpurgeable-decompress", maps)
        self.assertNotRegex(maps, "libz|libdeflate|liblzma|libjemalloc|libstdc")

    def test_programs_however_they_are_linked(self):
        for flags in (["-Wl,-z,lazy"], ["-Wl,-z,now,-z,relro"], ["-fno-plt"],
                      ["-no-pie", "-fno-pie"], ["-Wl,--hash-style=sysv"]):
            with self.subTest(flags):
                self.build(*flags, CALLER, "-lz", "-o", "program")
                self.assertGreaterEqual(self.hits(["./program"]), 6)

    def test_pages_that_were_read_only_are_so_again(self):
        script = "import zlib; print(open('/proc/self/maps').read(), end='')"

        def writable_bytes(preload):
            maps = self.execute([sys.executable, "-c", script], preload=preload).stdout
            ranges = re.findall(r"^(\w+)-(\w+) .w.*/libz\.so", maps, re.M)
            self.assertTrue(ranges)
            return sum(int(end, 16) - int(start, 16) for start, end in ranges)

        self.assertEqual(writable_bytes(DECOMPRESS), writable_bytes(""))

    def test_copies_that_are_bundled_and_loaded_late_each_have_their_own_entries(self):
        self.assertIn(self.load(self.bundle(1), self.bundle(2, "deep")), range(12, 17))

    def test_two_libraries_that_decode_differently_are_not_confused(self):
        for letter in "ab":
            self.build_stand_in(letter, f"-Wl,-soname,libzstd-{letter}.so,--hash-style=sysv",
                                "-DMORE=")
        self.assertGreaterEqual(self.hits([sys.executable, "-c", COMPARE, "ab"]), 14)

    def test_a_copy_that_is_unloaded_makes_way_for_another(self):
        self.assertGreaterEqual(self.load(*[self.bundle(1)] * 12, close=True), 12 * 7 - 1)

    def test_copies_past_the_eighth_are_left_alone(self):
        self.assertIn(self.load(*map(self.bundle, range(10))), range(8 * 7 - 1, 8 * 8 + 1))

    def test_a_library_with_a_codec_inside_is_served_only_if_all_its_calls_can_be_seen(self):
        own_call = "-DMORE=size_t own(void) { return ZSTD_decompress(0, 0, 0, 0); }"
        for flags, is_served in (
                ([own_call], True), ([own_call, "-Wl,-Bsymbolic"], False),
                (["-Wl,-soname,libzstd.so.9", "-DMORE=void ZSTD_DCtx_setNovelty(void) {}"], False)):
            with self.subTest(flags):
                self.build_stand_in("a", *flags)
                self.assertEqual(self.hits([sys.executable, "-c", COMPARE, "a"]) > 0, is_served)

    def test_a_program_with_thread_sanitizer_is_left_alone(self):
        self.build("-fsanitize=thread", "-static-libtsan", CALLER, "-lz", "-o", "program")
        if subprocess.run(["./program"], cwd=self.directory, capture_output=True).returncode:
            self.skipTest("ThreadSanitizer does not run here")
        self.assertEqual(self.hits(["./program"]), 0)

    def test_the_command_preloads_it_and_shows_the_saving(self):
        script = ("import sys, zlib; packed = zlib.compress(open(sys.executable, 'rb').read())\n"
                  "for _ in range(6): zlib.decompress(packed)\n"
                  "print(flush=True); sys.stdin.read()")
        command = BUILD / "purgeable"
        run = [command, "run", "--cache-decompression", "--"]
        process = self.start([*run, *run, sys.executable, "-c", script], preload="",
                             options={"stdin": subprocess.PIPE})
        process.stdout.readline()
        environment = Path(f"/proc/{process.pid}/environ").read_text()
        self.assertRegex(environment,
                         "LD_PRELOAD=[^:\0]*-preload.so:[^:\0]*libpurgeable-decompress.so\0")

        def stat(*flags):
            return subprocess.run([command, "stat", *flags, str(process.pid)], text=True,
                                  capture_output=True)

        self.eventually(lambda: stat().returncode == 0)
        self.assertRegex(stat().stdout, r"Saved +\d+\.\d+ s of decompression, in 3 hits\n")
        self.assertRegex(stat().stdout, r" decompression\n")
        self.assertRegex(stat("--prometheus").stdout, r"_saved_seconds_total\{.*\} 0\.\d{9}\n")
        self.assertIn("decompression_saved_ns", json.dumps(json.loads(stat("--json").stdout)))

    def test_the_flag_takes_no_value(self):
        result = subprocess.run([BUILD / "purgeable", "run", "--cache-decompression=on", "true"],
                                text=True, capture_output=True)
        self.assertIn("--cache-decompression takes no value", result.stderr)
        self.assertEqual(result.returncode, 2)
