"""Unmodified programs give the same results under the decompression cache, and get hits."""
import importlib.util
import sys
from pathlib import Path

from harness import DECOMPRESS, SHIM, ShimTest, summaries

BENCH = Path(__file__).parents[1] / "bench/decompress"
# The readers of the benchmarks, on small arrays.
READ = f"""
import sys
sys.path.insert(0, {str(BENCH)!r})
import readers
readers.SIDE, readers.ROWS, readers.MAPS = 1280, 40, 80
readers.main(*sys.argv[1:])
"""
# The first decompression gets the cache going, so that the suites' small streams are stored too.
CPYTHON = """
import os, sys, unittest, zlib
del os.environ["PURGEABLE_STATS"]
packed = zlib.compress(open(sys.executable, "rb").read())
for _ in range(40):
    zlib.decompress(packed)
for _ in range(2):
    suite = unittest.defaultTestLoader.loadTestsFromName("test." + sys.argv[1])
    result = unittest.TextTestRunner(stream=sys.stdout).run(suite)
    if not result.wasSuccessful() or result.testsRun < 50:
        sys.exit(str(result.failures + result.errors))
"""


class Readers(ShimTest):
    def hits(self, result):
        return max(each["decompressions_saved"] for each in summaries(result.stderr))

    def check(self, name, module):
        if not importlib.util.find_spec(module):
            self.skipTest(f"{module} is not installed")
        command = [sys.executable, "-c", READ, name]
        self.execute([*command, "write", "file"], preload="")
        plain = self.execute([*command, "read", "file"], preload="")
        for preload in (DECOMPRESS, f"{SHIM}:{DECOMPRESS}"):
            cached = self.execute([*command, "read", "file"], preload=preload, stats="on")
            self.assertEqual(cached.stdout.split()[-1], plain.stdout.split()[-1])
            self.assertGreater(self.hits(cached), 100)

    def test_h5py(self):
        self.check("h5py", "h5py")

    def test_netcdf(self):
        self.check("netcdf", "netCDF4")

    def test_zarr(self):
        self.check("zarr", "zarr")

    def test_gdal(self):
        self.check("gdal", "osgeo")

    def passes_twice_in_one_process(self, suite):
        if not importlib.util.find_spec(f"test.{suite}"):
            self.skipTest("CPython's tests are not installed")
        result = self.execute([sys.executable, "-c", CPYTHON, suite], preload=DECOMPRESS,
                              stats="on")
        self.assertGreater(self.hits(result), 38)

    def test_cpythons_tests_of_zlib(self):
        self.passes_twice_in_one_process("test_zlib")

    def test_cpythons_tests_of_gzip(self):
        self.passes_twice_in_one_process("test_gzip")

    def test_cpythons_tests_of_zipfile(self):
        self.passes_twice_in_one_process("test_zipfile")

    def test_cpythons_tests_of_tarfile(self):
        self.passes_twice_in_one_process("test_tarfile")
