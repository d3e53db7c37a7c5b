"""The headers, the exported symbols, the manual and the examples in the documentation."""

import concurrent.futures
import pathlib
import re
import shutil
import tempfile
import unittest

from harness import BUILD, ROOT, Case, execute, names

INCLUDE = ROOT / "include"
PAGES = ROOT / "docs/man"
STRICT = ["-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror", f"-I{INCLUDE}"]
C = ["cc", "-xc"]
CPP = ["c++", "-xc++", "-std=c++17"]


def exported(library):
    """Each symbol with its version, but for those that only the shim of the same release uses."""
    table = execute(["nm", "-D", "--defined-only", BUILD / ".libs" / library], check=True).stdout
    return {name for _, kind, name in map(str.split, table.splitlines())
            if kind != "A" and not name.endswith("PURGEABLE_PRIVATE")}


def public_functions():
    return {symbol.split("@")[0] for symbol in exported("libpurgeable.so")}


def section(page, title):
    return page.read_text().split(f".Sh {title}\n")[1].split("\n.Sh ")[0]


def in_parallel(function, items):
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        return list(pool.map(function, items))


class Headers(Case):
    def test_each_compiles_alone_as_c99_and_as_cpp(self):
        jobs = [[*compiler, "-include", header] for header in INCLUDE.rglob("*.h")
                for compiler in ([*C, "-std=c99"], [*CPP, "-std=c++11"])]
        jobs += [[compiler, *CPP[1:], "-include", INCLUDE / "purgeable.hpp"]
                 for compiler in ("c++", "clang++") if shutil.which(compiler)]
        self.assertGreater(len(jobs), 12)
        for result in in_parallel(
                lambda job: execute([*job, *STRICT, "-fsyntax-only", "-"], input="int i;\n"), jobs):
            self.succeeds(result)

    def test_the_cpp_wrappers_pass_their_tests(self):
        self.assertIn("a_lock_holds", self.succeeds(execute([BUILD / "tests/tool/wrappers"])))


class Includes(Case):
    def check(self, includes):
        with tempfile.TemporaryDirectory() as folder:
            for name, included in includes.items():
                path = pathlib.Path(folder, name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(f'#include "{included}"\n')
            return execute([ROOT / "scripts/check-includes", folder])

    def test_one_that_points_up_or_closes_a_circle_is_refused(self):
        self.succeeds(self.check({"cache/put.c": "cache/index/chain.h"}))
        for includes, complaint in (({"cache/index/chain.c": "cache/put.h"}, "above it"),
                                    ({"control/control.c": "channel/server.h"}, "above it"),
                                    ({"new/new.c": "os/clock.h"}, "no known folder"),
                                    ({"cache/a.c": "cache/b.h", "cache/b.c": "cache/a.h"}, "loop")):
            result = self.check(includes)
            self.assertNotEqual(result.returncode, 0)
            self.assertIn(complaint, result.stderr)


class Symbols(Case):
    def test_each_library_exports_what_its_list_has(self):
        for library in ("libpurgeable", "libpurgeable-preload"):
            listed = (ROOT / f"tests/tool/{library}.symbols").read_text().split()
            self.assertEqual(exported(f"{library}.so"), set(listed))

    def test_the_library_exports_what_the_headers_declare(self):
        text = "".join(header.read_text() for header in INCLUDE.rglob("*.h"))
        declared = re.findall(r"^PURGEABLE_API [^(;]*?(\w+)\(", text, re.M)
        self.assertEqual(public_functions(), set(declared))


class Manual(Case):
    @unittest.skipUnless(shutil.which("mandoc"), "there is no mandoc")
    def test_mandoc_has_no_complaint(self):
        pages = sorted(page.name for page in PAGES.iterdir())
        complaints = execute(["mandoc", "-Tlint", *pages], cwd=PAGES).stdout.splitlines()
        self.assertIn("purgeable.1", pages)
        # Which of the system's pages are installed is no fault of these.
        self.assertEqual([line for line in complaints
                          if not re.search("manual not found: Xr (?!purgeable)", line)], [])

    def test_every_exported_function_is_named_and_described_on_a_page_that_is_installed(self):
        documented = set()
        for page in PAGES.glob("*.3"):
            self.assertIn(f"docs/man/{page.name}", (ROOT / "docs/local.am").read_text())
            for function in re.findall(r"^\.Nm (\w+)", section(page, "NAME"), re.M):
                documented.add(function)
                self.assertRegex(section(page, "DESCRIPTION"), rf"\.Fn {function}\b")
        self.assertEqual(documented, public_functions())

    def test_every_synopsis_agrees_with_the_headers(self):
        source, declared = "#include <purgeable.h>\n", set()
        for page in PAGES.glob("*.3"):
            for result, name, rest in re.findall(r"^\.Ft (.*)\n\.F[no] (\w+)(.*(?:\n\.Fa .*)*)",
                                                 section(page, "SYNOPSIS"), re.M):
                parameters = ", ".join(re.findall('"(.*?)"', rest)) or "void"
                source += f"{result} {name}({parameters});\n"
                declared.add(name)
        self.assertLessEqual(public_functions(), declared)
        self.succeeds(execute([*C, *STRICT, "-fsyntax-only", "-"], input=source))

    def test_every_setting_is_there_with_its_default_and_its_flag(self):
        entries = re.findall(r"^\.It Va (\w+) Pq default Cm (\S+)",
                             section(PAGES / "purgeable.7", "SETTINGS"), re.M)
        self.assertEqual(dict(entries), names("setting"))
        flags = re.findall(r"^\.Fl -([\w-]+)", section(PAGES / "purgeable.1", "DESCRIPTION"), re.M)
        self.assertLessEqual({name.replace("_", "-") for name in names("setting")}, set(flags))

    def test_every_counter_is_there(self):
        for title, kind in (("COUNTERS", "counter"), ("CACHE COUNTERS", "cache_counter")):
            items = re.findall(r"^\.It Va (.*)", section(PAGES / "purgeable.7", title), re.M)
            self.assertEqual(set(re.findall(r"\w+", " ".join(items))), set(names(kind)))


class Examples(Case):
    def check(self, examples):
        def build_and_run(example):
            _, compiler, code = example
            program = self.scratch() / "example"
            built = execute([*compiler, "-Wall", "-Wextra", "-Werror", f"-I{INCLUDE}", "-", "-o",
                             program, f"-L{BUILD}/.libs", f"-Wl,-rpath,{BUILD}/.libs",
                             "-lpurgeable", "-pthread"], input=code)
            return built if built.returncode else execute([program], cwd=program.parent, input="")

        programs = [example for example in examples if re.search(r"\bmain\(", example[2])]
        self.assertTrue(programs)
        for (path, _, _), result in zip(programs, in_parallel(build_and_run, programs)):
            with self.subTest(path.name):
                self.succeeds(result)

    def test_those_in_the_readme_and_the_docs_run(self):
        self.check([(path, C if language == "c" else CPP, code)
                    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
                    for language, code in re.findall(r"^ *```(c|cpp)\n(.*?)^ *```",
                                                     path.read_text(), re.M | re.S)])

    def test_those_in_the_manual_run(self):
        self.check([(page, C, code.replace("\\e", "\\")) for page in PAGES.iterdir()
                    for code in re.findall(r"^\.Bd -literal[^\n]*\n(.*?)^\.Ed", page.read_text(),
                                           re.M | re.S)])
