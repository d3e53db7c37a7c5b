"""Values go in and come out by copy, and buffers come out with none."""
import array
import collections
import datetime
import decimal
import gc
import pickle
import threading

import numpy

import purgeable
from harness import MIB, Case

Point = collections.namedtuple("Point", "x y")


class Text(str):
    pass


class LoadsBadly(Exception):
    def __init__(self, first, second):
        super().__init__(first)


class Circle:
    pass


class LoadsAsInteger(str):
    def __reduce__(self):
        return int, (str(self),)


class SortsItsArray:
    def __init__(self, numbers):
        numbers.sort()
        self.numbers = numbers

    def __reduce__(self):
        return SortsItsArray, (self.numbers,)


def round_trip(value):
    cache = purgeable.Cache()
    cache[0] = value
    return cache[0]


class Values(Case):
    def test_each_comes_back_equal_and_of_its_type(self):
        for value in (None, True, False, 0, -2**63, 2**63, 10**50, 0.5, -0.0, "", "a" * 100, "é",
                      "š",
                      "\U0001f600", "\ud800", b"", b"\0" * MIB, bytearray(b"ab"), (), (1, "a",
                                                                                       None),
                      [bytearray(b"a")], {"a": [1.5, (True,)], 2: b""}, {1}, Point(1, 2), Text("a"),
                      [Text("a")], 1j, decimal.Decimal("1.10"), datetime.date(2020, 1, 2), int,
                      array.array("i", [1]), collections.OrderedDict(a=1), numpy.float64(2),
                      {"a": numpy.int8(1)}):
            with self.subTest(repr(value)[:30]):
                copy = round_trip(value)
                self.assertEqual((type(copy), repr(copy)), (type(value), repr(value)))

    def test_shared_and_circular_parts_stay_so(self):
        part, circle = [1], []
        circle.append(circle)
        first, second = round_trip([part, part])
        self.assertIs(first, second)
        copy = round_trip(circle)
        self.assertIs(copy[0], copy)

    def test_changing_one_does_not_change_the_cache(self):
        function = purgeable.memoize(lambda: {"a": [1]})
        for _ in range(3):
            self.assertEqual(function(), {"a": [1]})
            function()["a"].append(2)

    def test_one_that_cannot_be_stored_raises_an_error_that_names_its_type(self):
        for value, name in ((threading.Lock(), "_thread.lock"), (iter(n for n in ()), "generator"),
                            (lambda: 0, "function"), ([threading.Lock()], "list.*lock"),
                            (LoadsBadly(1, 2), "LoadsBadly"), ((1j, LoadsBadly(1, 2)),
                                                               "LoadsBadly")):
            function = purgeable.memoize(lambda: value)
            self.assertRaisesRegex(purgeable.Unstorable, f"of type .*{name}", function)
            self.assertEqual(function.cache_info().currsize, 0)
        self.assertTrue(issubclass(purgeable.Unstorable, TypeError))
        self.assertTrue(issubclass(purgeable.Unstorable, pickle.PickleError))

    def test_one_that_writes_to_its_buffer_as_it_loads_is_refused_and_unchanged(self):
        value = SortsItsArray(numpy.arange(3))
        value.numbers[0] = 9
        self.assertRaisesRegex(purgeable.Unstorable, "read-only", round_trip, value)
        self.assertEqual(list(value.numbers), [9, 1, 2])

    def test_one_that_fails_to_load_later_fails_once(self):
        cache = purgeable.Cache()
        cache[0], cache[1] = LoadsAsInteger("1"), LoadsAsInteger("one")
        self.assertRaises(ValueError, cache.get, 1)
        self.assertEqual(dict(cache), {0: 1})

    def test_an_error_that_is_kept_in_a_cycle_does_not_crash_the_collector(self):
        self.run_alone("""
            import gc, threading
            def fail():
                try:
                    purgeable.Cache()[0] = [memoryview(bytearray(9)), threading.Lock()]
                except purgeable.Unstorable as error:
                    kept = error
            fail()
            gc.collect()
            """)

    def test_a_circular_one_does_not_hold_on_to_the_view_in_it(self):
        circle = Circle()
        with memoryview(bytearray(9)) as circle.view:
            circle.itself = circle
            self.assertEqual(round_trip(circle).itself.view, bytes(9))


class Arrays(Case):
    def test_they_come_back_read_only_with_no_copy(self):
        grid = numpy.arange(60_000.0).reshape(200, 300)
        cache = purgeable.Cache()
        for value in (grid, grid.T, grid[::2, ::3], grid[0, :3], grid.astype("M8[s]"),
                      numpy.zeros(9, "i1,f8"), numpy.array(3.0)):
            cache[0] = {"inside": value}
            first, second = cache[0]["inside"], cache[0]["inside"]
            self.assertTrue(numpy.array_equal(first, value) and first.dtype == value.dtype)
            self.assertTrue(numpy.shares_memory(first, second))
            self.assertEqual(first.ctypes.data % (64 if value.nbytes > 40_000 else 8), 0)
            self.assertRaises(ValueError, first.setflags, write=True)

    def test_those_with_no_plain_bytes_are_copied(self):
        for value in (numpy.empty((0, 3)), numpy.array([None, "a"])):
            self.assertTrue(numpy.array_equal(round_trip(value), value))

    def test_memoryviews_keep_their_shape(self):
        for value in (memoryview(bytearray(MIB)), memoryview(b""), memoryview(array.array("d")),
                      memoryview(b"abcdef")[::2],
                      memoryview(bytes(range(24))).cast("i", (2, 3))):
            copy = round_trip(value)
            self.assertEqual((copy, copy.shape, copy.readonly), (value, value.shape, True))

    def test_they_stay_for_as_long_as_they_are_referenced(self):
        cache = purgeable.Cache()
        held = []
        for size in (10, 3000, MIB):
            cache[size] = numpy.full(size, 7)
            held.append(cache[size][1:])
        purgeable.reclaim()
        cache.clear()
        del cache
        gc.collect()
        purgeable.reclaim()
        for part in held:
            base = part
            while base is not None:
                self.assertFalse(hasattr(base, "release"), "Python code could free it")
                base = getattr(base, "base", None)
            self.assertTrue((part == 7).all())
        self.assertGreaterEqual(purgeable.stats()["locked_bytes"], 8 * MIB)
        del held, part
        self.assertEqual(purgeable.stats()["locked_bytes"], 0)
