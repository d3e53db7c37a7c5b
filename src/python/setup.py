"""Builds the extension, and libpurgeable beside it.

The library stays a file of its own, with its usual soname. Where a process has loaded one already,
as under the shim, the loader uses that one, and so there is still one reclaimer.
"""
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.sdist import sdist

HERE = Path(__file__).resolve().parent
# An sdist carries its own copy of the library's part of the repository.
ROOT = HERE / "library" if (HERE / "library").is_dir() else HERE.parents[1]
FOLDERS = ("os", "base", "heap", "reclaim", "region", "cache", "control", "channel", "startup")
OTHER_FILES = ("configure.ac", "src/purgeable.map")
SONAME = "libpurgeable.so.1"
VERSION = re.findall(r"AC_INIT\(\[\w+\], \[(.*?)\]", (ROOT / "configure.ac").read_text())[0]
INCLUDES = [str(ROOT / "include"), str(ROOT / "src")]
FLAGS = ["-std=gnu11", "-pthread", "-fvisibility=hidden", "-fno-plt"]


def library_files(pattern: str) -> list[Path]:
    return sorted(path for folder in FOLDERS for path in (ROOT / "src" / folder).rglob(pattern))


def find_xxhash() -> Path:
    command = [*os.environ.get("CC", "cc").split(), *os.environ.get("CPPFLAGS", "").split(),
               f"-I{ROOT / 'include'}", "-M", "-xc", "-"]
    listing = subprocess.run(command, input="#include <xxhash.h>\n", text=True, capture_output=True)
    found = re.search(r"(?:\\ |\S)*/xxhash\.h", listing.stdout)
    if not found:
        sys.exit("xxhash.h is missing: install libxxhash-dev")
    return Path(found[0].replace("\\ ", " "))


class BuildWithLibrary(build_ext):  # type: ignore[misc]
    def build_library(self, target: Path) -> None:
        find_xxhash()
        macros = [("_GNU_SOURCE", None), ("WITHOUT_JEMALLOC_HEADER", None),
                  ("PACKAGE_VERSION", f'"{VERSION}"')]

        def build(source: Path) -> Any:
            return self.compiler.compile(
                [str(source)], self.build_temp, macros, INCLUDES,
                extra_postargs=[*FLAGS, "-fexceptions", "-ffunction-sections"])[0]

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = list(pool.map(build, library_files("*.c")))
        self.compiler.link_shared_object(objects, str(target), libraries=["dl"], extra_postargs=[
            "-pthread", f"-Wl,-soname,{SONAME},-z,nodelete,-Bsymbolic-functions,--gc-sections",
            f"-Wl,--version-script={ROOT / 'src/purgeable.map'}"])

    def build_extension(self, extension: Any) -> None:
        library = Path(self.get_ext_fullpath(extension.name)).with_name(SONAME)
        self.build_library(library)
        extension.extra_objects = [str(library)]
        extension.depends = [str(library)]
        super().build_extension(extension)

    def copy_extensions_to_source(self) -> None:
        super().copy_extensions_to_source()
        shutil.copy(Path(self.build_lib, "purgeable", SONAME), HERE / "purgeable")


class SdistWithLibrary(sdist):  # type: ignore[misc]
    def make_release_tree(self, base_dir: str, files: list[str]) -> None:
        headers = [str(path.relative_to(HERE)) for path in HERE.glob("core/*.h")]
        super().make_release_tree(base_dir, [*files, *headers])
        library = Path(base_dir, "library")
        shutil.copytree(ROOT / "include", library / "include")
        shutil.copy(find_xxhash(), library / "include")
        for path in (*library_files("*.[ch]"), *(ROOT / name for name in OTHER_FILES)):
            target = library / path.relative_to(ROOT)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, target)


if sys.platform != "linux" or sys.maxsize < 2**32:
    sys.exit("purgeable needs 64-bit Linux")

setup(version=VERSION, cmdclass={"build_ext": BuildWithLibrary, "sdist": SdistWithLibrary},
      ext_modules=[Extension("purgeable._core",
                             sorted(str(path.relative_to(HERE)) for path in HERE.glob("core/*.c")),
                             include_dirs=INCLUDES, libraries=["m"], extra_compile_args=FLAGS,
                             extra_link_args=["-Wl,--disable-new-dtags,-rpath,$ORIGIN"])])
