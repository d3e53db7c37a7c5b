"""Memory, forks, exit and the shim, each in a process of its own."""
import pydoc
import re
from pathlib import Path

import purgeable
from harness import BUILD, MIB, Case

FILL = """
    import functools, resource
    function = {decorator}(lambda key: bytes([key % 256]) * 50_000)
    {prepare}
    try:
        assert all(function(key)[-1] == key % 256 for key in range(10_000))
        assert function(9_999) and function.cache_info().hits == 1
    except MemoryError:
        function.cache_clear()
        print("out of memory")
    else:
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


class Memory(Case):
    def test_the_threshold_holds(self):
        peak = self.run_alone(FILL.format(decorator="purgeable.memoize",
                                          prepare='purgeable.configure(rss_threshold="300M")'))
        self.assertIn(int(peak), range(250 * MIB, 305 * MIB))

    def test_it_survives_a_limit_that_lru_cache_does_not(self):
        limit = "resource.setrlimit(resource.RLIMIT_AS, (300 << 20,) * 2)"
        self.assertEqual(self.run_alone(FILL.format(decorator="functools.lru_cache(maxsize=None)",
                                                    prepare=limit)), "out of memory\n")
        self.assertRegex(self.run_alone(FILL.format(decorator="purgeable.memoize", prepare=limit)),
                         r"^\d+$")

    def test_rss_falls_and_the_kernel_is_offered_the_rest(self):
        self.run_alone("""
            import time
            cache = purgeable.Cache()
            cache.update((key, {"text": str(key) * 200}) for key in range(100_000))
            full = purgeable.stats()["rss_bytes"]
            assert 40 << 20 <= purgeable.reclaim(40 << 20) < 50 << 20
            assert purgeable.stats()["rss_bytes"] < full - (35 << 20)
            while purgeable.stats()["offered_bytes"] < 40 << 20:
                time.sleep(0.05)
            assert all(value == {"text": str(key) * 200} for key, value in cache.items())
            """)

    def test_the_thread_reclaims_while_the_gil_is_never_let_go(self):
        self.run_alone("""
            import ctypes, sys
            cache = purgeable.Cache()
            cache.update((key, bytes(100_000)) for key in range(1000))
            sys.setswitchinterval(1000)
            holding = ctypes.PyDLL("libpurgeable.so.1")
            holding.purgeable_configure(b"rss_threshold", b"50M")
            while len(cache) > 500:
                pass
            """)

    def test_nothing_leaks(self):
        self.run_alone("""
            import fractions, gc, sys
            def work():
                function = purgeable.memoize(20)(lambda *args, **kwargs: args)
                cache = purgeable.Cache(maxsize=20)
                for n in range(1000):
                    for value in ((n, 2.0**70, "é"), fractions.Fraction(n, 7), memoryview(b"ab")):
                        function(n, a=value), function(n, a=value)
                        cache[n, value] = value
                        cache.add(value, value), cache.touch(value), cache.get(value), list(cache)
                    purgeable.Buffer(9, rebuild=len).lock()
            blocks = []
            for _ in range(3):
                work()
                gc.collect()
                blocks.append(sys.getallocatedblocks())
            assert blocks[2] - blocks[1] < 100, blocks
            """)


class Processes(Case):
    def test_importing_and_decorating_start_no_thread(self):
        self.assertEqual(self.run_alone("""
            import os
            purgeable.memoize(len).cache_info(), purgeable.Cache().get(1)
            print(len(os.listdir("/proc/self/task")))
            """), "1\n")

    def test_a_child_has_the_entries_and_waits_for_no_thread_that_is_gone(self):
        self.run_alone("""
            import os, threading, warnings
            warnings.filterwarnings("ignore", ".*is multi-threaded")
            parent, started = os.getpid(), threading.Barrier(3)

            def hang(*_):
                if os.getpid() == parent and threading.current_thread().daemon:
                    started.wait()
                    threading.Event().wait()
                return os.getpid()

            function, buffer = purgeable.memoize(hang), purgeable.Buffer(9, rebuild=hang)
            function("early"), buffer.unlock(), buffer.discard()
            for target in (function, buffer.lock):
                threading.Thread(target=target, daemon=True).start()
            started.wait()
            if os.fork() == 0:
                assert (function("early"), function()) == (parent, os.getpid()) and buffer.lock()
                assert purgeable.reclaim() > 0
            else:
                assert os.wait()[1] == 0 and function.cache_info().currsize == 1
            """)

    def test_multiprocessing(self):
        for method in ("fork", "spawn", "forkserver"):
            self.run_alone(f"""
                import multiprocessing, sys
                sys.path.insert(0, {__file__.rpartition("/")[0]!r})
                from test_memoize import square
                square(1)
                with multiprocessing.get_context({method!r}).Pool(2) as pool:
                    assert pool.map(square, [1, 2, 3] * 9) == [1, 4, 9] * 9
                """)

    def test_exit_with_busy_threads_views_and_a_finalizer_that_wants_a_stuck_key(self):
        self.assertEqual(self.run_alone("""
            import itertools, os, threading
            started = threading.Barrier(3)
            cache = purgeable.Cache(maxsize=9)

            def stuck(main=threading.get_ident(), ident=threading.get_ident):
                while ident() != main:
                    started.wait(), threading.Event().wait()
                return b"finalized"

            def churn():
                started.wait()
                for key in itertools.count():
                    cache[key] = bytes(1 << 20)

            class Late:
                def __del__(self, function=purgeable.memoize(stuck), write=os.write):
                    write(1, function())

            os.late = Late()
            for target in (Late.__del__.__defaults__[0], churn):
                threading.Thread(target=target, daemon=True).start()
            started.wait()
            cache["view"] = memoryview(b"a")
            views = [cache.get("view"), purgeable.Buffer(9).lock()]
            """), "finalized")

    def test_under_the_shim_there_is_one_reclaimer_and_the_command_shows_the_caches(self):
        output = self.run_alone(f"""
            import glob, os, subprocess
            @purgeable.memoize
            def load():
                return 1
            frames = purgeable.Cache("frames")
            frames[load()] = load()
            command = [{str(BUILD / "purgeable")!r}, "stat", str(os.getpid())]
            while subprocess.run(command, stderr=subprocess.DEVNULL).returncode:
                pass
            print([open(name).read().strip() for name in glob.glob("/proc/self/task/*/comm")][1:])
            print({{word for word in open("/proc/self/maps").read().split() if "ble.so" in word}})
            """, LD_PRELOAD=str(BUILD / ".libs/libpurgeable-preload.so"))
        self.assertRegex(output, r" 1 +64.0 KiB +1 .*  __main__.load\n.* frames\n")
        self.assertRegex(output, rf"\['purgeable'\]\n\{{'{BUILD}/.libs/[^']*'\}}")

    def test_with_jemalloc_as_the_allocator(self):
        self.run_alone("""
            cache = purgeable.Cache()
            cache.update((key, bytes(100_000)) for key in range(500))
            assert purgeable.stats()["heap_allocated_bytes"] > 0
            full = purgeable.stats()["rss_bytes"]
            assert purgeable.reclaim() > 45 << 20
            assert purgeable.stats()["rss_bytes"] < full - (45 << 20)
            """, LD_PRELOAD="libjemalloc.so.2")


class Control(Case):
    def test_settings_and_counters(self):
        self.run_alone("""
            import unittest
            check = unittest.TestCase().assertRaisesRegex
            purgeable.configure(rss_threshold=1 << 30, system_pressure=False, log="off")
            check(TypeError, "'threshold'.*rss_threshold", purgeable.configure, log="debug",
                  threshold=1)
            check(ValueError, "rss_threshold: 'lots'", purgeable.configure, rss_threshold="lots")
            check(ValueError, "negative", purgeable.reclaim, -1)
            counters = purgeable.stats()
            assert (counters["rss_threshold"], counters["system_threshold"]) == (1 << 30, None)
            assert purgeable.settings()["log"] == "off"
            """)

    def test_every_public_name_is_documented(self):
        for name in set(purgeable.__all__) - {"CacheInfo"}:
            self.assertGreater(len(pydoc.getdoc(getattr(purgeable, name))), 20, name)

    def test_the_examples_in_the_manual_run(self):
        root = Path(__file__).parents[2]
        pages = [root / name for name in ("README.md", "docs/python.md", "src/python/README.md")]
        for page in pages:
            examples = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)
            self.assertTrue(examples, page)
            for example in examples:
                self.run_alone(example)
