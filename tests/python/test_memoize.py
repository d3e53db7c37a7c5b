"""memoize in the place of functools.lru_cache."""
import copy
import functools
import gc
import inspect
import itertools
import pickle
import random
import threading
import weakref

import numpy

import purgeable
from harness import Case, counted, suspend


@purgeable.memoize
def square(number):
    """Multiplies."""
    return number * number


class Thing:
    made = itertools.count()

    def __init__(self):
        self.serial = next(self.made)

    @purgeable.memoize
    def plus(self, number):
        return self.serial + number

    @classmethod
    @purgeable.memoize
    def named(cls):
        return cls.__name__


class Slotted:
    __slots__ = ("serial",)

    def __init__(self):
        self.serial = next(Thing.made)


class Colliding:
    def __init__(self, value):
        self.value = value

    def __hash__(self):
        return 1

    def __eq__(self, other):
        return isinstance(other, Colliding) and other.value == self.value


class Memoize(Case):
    def test_it_looks_like_the_function(self):
        self.assertEqual((square.__name__, square.__doc__), ("square", "Multiplies."))
        self.assertEqual(square.__wrapped__(3), 9)
        self.assertEqual(list(inspect.signature(square).parameters), ["number"])
        for same in (pickle.loads(pickle.dumps(square)), copy.copy(square), copy.deepcopy(square),
                     weakref.ref(square)()):
            self.assertIs(same, square)

    def test_it_counts_and_clears(self):
        for decorator, maxsize in ((purgeable.memoize, None), (purgeable.memoize(), None),
                                   (purgeable.memoize(50), 50)):
            function, calls = counted(decorator, str)
            self.assertEqual([function(n % 3) for n in range(9)], list("012012012"))
            self.assertEqual(function.cache_info(), (6, 3, maxsize, 3))
            function.cache_clear()
            self.assertEqual(function.cache_info()._asdict(),
                             {"hits": 0, "misses": 0, "maxsize": maxsize, "currsize": 0})
            function(0)
            self.assertEqual(len(calls), 4)

    def test_maxsize_is_exact_and_zero_stores_nothing(self):
        for maxsize, kept in ((7, 7), (0, 0), (-1, 0)):
            function = purgeable.memoize(maxsize=maxsize)(str)
            for number in range(100):
                function(number)
            self.assertEqual(function.cache_info(), (0, 100, kept, kept))

    def test_results_expire(self):
        function, calls = counted(purgeable.memoize(ttl=1000), str)
        function(1)
        suspend(900)
        function(1)
        suspend(200)
        self.assertEqual((len(calls), function.cache_info().currsize), (1, 0))
        function(1)
        self.assertEqual(len(calls), 2)

    def test_bad_options_are_named(self):
        for options, error, word in (({"maxsize": "9"}, TypeError, "maxsize"),
                                     ({"ttl": "9"}, TypeError, "ttl"), ({"ttl": 0}, ValueError,
                                                                        "ttl"),
                                     ({"ttl": float("nan")}, ValueError, "ttl")):
            self.assertRaisesRegex(error, word, purgeable.memoize, **options)
        self.assertRaisesRegex(TypeError, "typed by name", purgeable.memoize, 128, True)
        self.assertRaisesRegex(TypeError, "needs a function", purgeable.memoize(), 3)

    def test_exceptions_are_not_kept(self):
        function, calls = counted(purgeable.memoize, lambda: 1 / 0)
        for _ in range(2):
            self.assertRaises(ZeroDivisionError, function)
        self.assertEqual((len(calls), function.cache_info().currsize), (2, 0))

    def test_recursion(self):
        @purgeable.memoize
        def fibonacci(number):
            return number if number < 2 else fibonacci(number - 1) + fibonacci(number - 2)

        self.assertEqual(fibonacci(400), functools.reduce(lambda pair, _: (pair[1], sum(pair)),
                                                          range(400), (0, 1))[0])
        self.assertEqual(fibonacci.cache_info()[:2], (398, 401))

        @purgeable.memoize
        def endless():
            return endless()

        self.assertRaises(RecursionError, endless)

    def test_recursion_goes_as_deep_as_under_lru_cache(self):
        self.run_alone("""
            import concurrent.futures, functools, sys, threading
            sys.setrecursionlimit(10**6)
            threading.stack_size(8 << 20)

            def misses(decorator):  # From 3.12 on, Python stops both before the end.
                depth = decorator(lambda number: number and depth(number - 1) + 1)
                with concurrent.futures.ThreadPoolExecutor() as pool:
                    assert isinstance(pool.submit(depth, 10_000).exception(), RecursionError | None)
                return depth.cache_info().misses

            assert misses(purgeable.memoize) >= misses(functools.lru_cache) > 1000
            """)

    def test_a_call_may_come_back_to_its_own_key(self):
        depth = itertools.count()
        function = purgeable.memoize(lambda: function() + 1 if next(depth) < 3 else 0)
        self.assertEqual((function(), function()), (3, 3))

    def test_a_result_from_before_a_clear_is_not_kept(self):
        function, calls = counted(purgeable.memoize, lambda: function.cache_clear())
        function()
        function()
        self.assertEqual(len(calls), 2)

    def test_methods(self):
        first, second = Thing(), Thing()
        Thing.plus.cache_clear()
        for _ in range(2):
            self.assertEqual([first.plus(1), second.plus(1), Thing.plus(first, 1)],
                             [first.serial + 1, second.serial + 1, first.serial + 1])
        self.assertEqual(first.plus.cache_info()[:2], (4, 2))
        self.assertEqual((Thing.named(), type("Other", (Thing,), {}).named()), ("Thing", "Other"))

    def test_an_unused_function_goes_with_its_memory(self):
        purgeable.reclaim()
        function = purgeable.memoize(lambda: bytes(1 << 20))
        function.circle = function
        function()
        watch = weakref.ref(function)
        del function
        gc.collect()
        self.assertIsNone(watch())
        self.eventually(lambda: purgeable.stats()["unlocked_bytes"] == 0)


class Arguments(Case):
    ATOMS = [0, 1, -1, 255, 2**31, 2**31 - 1, -2**31, 2**32 + 1, 2**63, 2**64, -2**64, 10**400, 0.5,
             1.0, 2.0**64, float("inf"), -0.0, True, False, None, "", "1", "a", "ab", "a\0", "é",
             "\u0161", "a\x01", "\U0001f600", "\ud800", "x" * 254, "x" * 255, "x" * 256, b"", b"a",
             b"1", (), ((),), (1,), (1, 1), ((1,), 1), (1, (1,)), ("a", "b"), (None,), 1j, int, len,
             frozenset(), frozenset([1]), Colliding(1), Colliding(2), Colliding(1), ..., range(2)]

    def test_calls_share_an_entry_only_if_they_would_under_lru_cache(self):
        """Where their types are built in, they share one whenever they would."""
        choose = random.Random(1)
        for typed in (False, True):
            ours, theirs = itertools.count(), itertools.count()
            function = purgeable.memoize(typed=typed)(lambda *args, **kwargs: next(ours))
            model = functools.lru_cache(None, typed)(lambda *args, **kwargs: next(theirs))
            for _ in range(30000):
                args = choose.choices(self.ATOMS, k=choose.choice([0, 1, 1, 2]))
                kwargs = {name: choose.choice(self.ATOMS)
                          for name in choose.sample("ab", choose.choice([0, 0, 0, 1, 2]))}
                self.assertEqual(function(*args, **kwargs), model(*args, **kwargs), (args, kwargs))

    def test_an_address_that_is_reused_is_another_argument(self):
        for kind in (Thing, Slotted):
            function = purgeable.memoize(lambda thing: thing.serial)
            addresses = set()
            for _ in range(2000):
                thing = kind()
                addresses.add(id(thing))
                self.assertEqual((function(thing), function(thing)), (thing.serial,) * 2)
            self.assertEqual(function.cache_info()[:2], (2000, 2000))
            self.assertTrue(len(addresses) < 2000 or kind is Slotted)

    def test_an_object_is_not_its_weak_reference_and_a_nan_is_only_itself(self):
        function, calls = counted(purgeable.memoize, type)
        thing, nan = Thing(), float("nan")
        for argument in (thing, weakref.ref(thing), nan, float("nan"), thing, nan):
            self.assertIs(function(argument), type(argument))
        self.assertEqual(len(calls), 4)

    def test_a_subclass_with_its_own_equality_keeps_it(self):
        class Tagged(str):
            __hash__ = str.__hash__

            def __eq__(self, other):
                return self is other

        function = purgeable.memoize(id)
        first, second = Tagged("a"), Tagged("a")
        self.assertEqual((function(first), function(second)), (id(first), id(second)))

    def test_two_that_equal_a_third_are_not_taken_for_each_other(self):
        function, cache = purgeable.memoize(lambda *args: str(args)), purgeable.Cache()
        second, day = numpy.timedelta64(1, "s"), numpy.timedelta64(1, "D")
        function(numpy.int64(1))
        self.assertNotEqual(function(3, second), function(3, day))
        cache[second] = 1
        self.assertNotIn(day, cache)

    def test_they_are_let_go_while_another_thread_is_hashing(self):
        function, arguments = purgeable.memoize(10)(lambda *args: 0), weakref.WeakSet()
        hashing, done = threading.Event(), threading.Event()

        class Slow:
            def __hash__(self):
                hashing.set()
                return done.wait() and 1

        slow = frozenset("a"), Slow()
        thread = threading.Thread(target=function, args=slow)
        thread.start()
        hashing.wait()
        for number in range(1000):
            arguments.add(argument := frozenset([number]))
            function(argument)
        alive = len(arguments)
        done.set()
        thread.join()
        function(*slow)
        self.assertLess(alive, 100)
        self.assertEqual(function.cache_info().hits, 1)

    def test_long_keys_are_let_go_one_by_one(self):
        function = purgeable.memoize(1)(len)
        before = purgeable.stats()["rss_bytes"]
        for number in range(25):
            function(bytes([number]) * 8_000_000)
        self.assertLess(purgeable.stats()["rss_bytes"] - before, 100_000_000)

    def test_an_unhashable_one_raises(self):
        function, calls = counted(purgeable.memoize, lambda *args, **kwargs: 0)
        for argument in ([], {}, bytearray(), (1, [])):
            self.assertRaisesRegex(TypeError, "unhashable", function, argument)
            self.assertRaisesRegex(TypeError, "unhashable", function, named=argument)
        self.assertEqual(calls, [])

    def test_long_and_deep_ones(self):
        function, calls = counted(purgeable.memoize, lambda text, thing: text[-1])
        thing = Thing()
        for last in "abab":
            self.assertEqual(function("x" * 3_000_000 + last, thing), last)
        self.assertEqual(len(calls), 2)
        deep = ()
        for _ in range(1_000_000):
            deep = (deep,)
        self.assertRaises(RecursionError, function, "a", deep)
        self.assertEqual(function("a", tuple(map(frozenset, zip(range(140_000))))), "a")

    def test_an_instance_is_not_kept_alive_and_its_entries_follow_it(self):
        Thing.plus.cache_clear()
        thing = Thing()
        thing.plus(1)
        watch = weakref.ref(thing)
        del thing
        self.assertIsNone(watch())
        for _ in range(5000):
            Thing().plus(1)
        self.assertLess(Thing.plus.cache_info().currsize, 100)

    def test_other_arguments_are_let_go_after_their_entries(self):
        for maxsize in (10, None):
            function = purgeable.memoize(maxsize)(lambda argument: 0)
            watches = []
            for number in range(3000):
                argument = frozenset([number])
                watches.append(weakref.ref(argument))
                function(argument)
            if maxsize is None:
                self.assertTrue(all(watch() is not None for watch in watches))
                purgeable.reclaim()
                function(0)
            self.assertLess(sum(watch() is not None for watch in watches), 100)

    def test_those_of_calls_that_fail_are_let_go(self):
        function = purgeable.memoize(lambda argument: 1 / 0)
        arguments = weakref.WeakSet()
        for number in range(1000):
            argument = frozenset([number])
            arguments.add(argument)
            self.assertRaises(ZeroDivisionError, function, argument)
        self.assertLess(len(arguments), 100)

    def test_those_of_calls_under_way_are_not_let_go(self):
        @purgeable.memoize
        def depth(number):
            for _ in range(20):
                depth(Thing()) if isinstance(number, frozenset) else None
            if not isinstance(number, frozenset) or min(number) == 0:
                return 0
            return depth(frozenset([min(number) - 1])) + 1

        self.assertEqual(depth(frozenset([100])), 100)
        misses = depth.cache_info().misses
        self.assertEqual([depth(frozenset([n])) for n in range(101)], list(range(101)))
        self.assertEqual(depth.cache_info().misses, misses)
