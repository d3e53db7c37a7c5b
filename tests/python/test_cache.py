"""Cache is a mapping with expiry."""
import collections
import collections.abc
import copy
import datetime
import decimal
import enum
import fractions
import pathlib
import random
import weakref

import numpy

import purgeable
from harness import MIB, Case, suspend
from test_memoize import Arguments, Thing

Pair = collections.namedtuple("Pair", "first second")
Colour = enum.IntEnum("Colour", "RED")
KEYS = [*Arguments.ATOMS, numpy.int64(1), numpy.float32(0.5), numpy.str_("a"),
        fractions.Fraction(1, 2),
        fractions.Fraction(1, 3), decimal.Decimal(255), decimal.Decimal("1e4000000"),
        decimal.Decimal("0.1"), 1 + 0j, Pair(1, 1),
        Colour.RED, pathlib.Path("a"), Thing(), (Thing(), 1), (numpy.int8(1), frozenset()),
        ("y" * 2_000_000, frozenset()), "y" * 2_000_000, float("nan"), numpy.bool_(True)]
del Arguments


def outcome(function, *arguments):
    try:
        return function(*arguments)
    except KeyError as error:
        return error.args


class Mapping(Case):
    def test_it_agrees_with_a_dict(self):
        cache, model, choose = purgeable.Cache("model"), {}, random.Random(1)
        self.assertIsInstance(cache, collections.abc.MutableMapping)
        for step in range(20000):
            key = choose.choice(KEYS)
            name, *rest = choose.choice([("__setitem__", step), ("__setitem__", step), ("get",),
                                         ("__getitem__",), ("__delitem__",), ("__contains__",),
                                         ("get", 5), ("pop",), ("pop", 5), ("setdefault", step)])
            self.assertEqual(outcome(getattr(cache, name), key, *rest),
                             outcome(getattr(model, name), key, *rest), (name, repr(key)[:40]))
            self.assertEqual(len(cache), len(model))
            if step % 500 == 0:
                self.assertTrue(dict(cache.items()) == model and cache == model)
                self.assertEqual(sorted(cache.values()), sorted(model.values()))
        while model:
            key, value = cache.popitem()
            self.assertEqual(model.pop(key), value)
        self.assertRaises(KeyError, cache.popitem)

    def test_entries_may_go_during_iteration(self):
        cache = purgeable.Cache()
        cache.update((number, number) for number in range(100))
        for seen, _ in enumerate(cache.items(), 1):
            purgeable.reclaim()
        self.assertEqual((seen, list(cache), bool(cache)), (1, [], False))

    def test_maxsize_is_exact_and_keys_go_with_their_entries(self):
        cache = purgeable.Cache("few", maxsize=5)
        watches = []
        for _ in range(1000):
            thing = Thing()
            watches.append(weakref.ref(thing))
            cache[thing] = thing.serial
        self.assertEqual([key.serial for key in cache], [cache[key] for key in cache])
        self.assertEqual((len(cache), len(list(cache)), cache.maxsize, cache.name), (5, 5, 5,
                                                                                     "few"))
        self.assertLess(sum(watch() is not None for watch in watches), 100)

    def test_mistakes_raise_and_change_nothing(self):
        cache = purgeable.Cache("a\0\ud800" + "é" * 300)
        cache[1] = 1
        self.assertRaisesRegex(TypeError, "unhashable", cache.__setitem__, [], 1)
        self.assertRaisesRegex(TypeError, "unhashable", cache.get, [])
        self.assertRaisesRegex(TypeError, "function", cache.__setitem__, 1, lambda: 0)
        self.assertRaisesRegex(TypeError, "ttl", cache.set, 1, 2, "soon")
        self.assertRaisesRegex(TypeError, "cannot be pickled", copy.copy, cache)
        self.assertRaisesRegex(RuntimeError, "already", cache.__init__)
        self.assertEqual(dict(cache), {1: 1})
        self.assertRaisesRegex(ValueError, "maxsize", purgeable.Cache, maxsize=0)
        self.assertRaisesRegex(ValueError, "ttl", purgeable.Cache, ttl=-1)
        self.assertRaisesRegex(TypeError, "name", purgeable.Cache, 100)
        bare = purgeable.Cache.__new__(purgeable.Cache)
        for call in (bare.clear, lambda: bare[1], lambda: bare.add(1, 1), lambda: bare.update(a=1)):
            self.assertRaisesRegex(RuntimeError, "not been initialised", call)

    def test_a_key_may_clear_the_cache_while_it_is_compared(self):
        cache = purgeable.Cache()

        class Meddler:
            def __hash__(self):
                return 1

            def __eq__(self, other):
                cache.clear()
                return False

            def __del__(self):
                cache[frozenset()] = 1

        for number in range(300):
            cache[Meddler()] = number
        cache["last"] = 1
        self.assertEqual(cache["last"], 1)


class Expiry(Case):
    def test_each_entry_has_the_caches_lifetime_or_its_own(self):
        cache = purgeable.Cache(ttl=1000)
        cache["usual"] = 1
        cache.set("short", 1, ttl=100.5)
        cache.set("large", bytes(MIB), ttl=datetime.timedelta(seconds=100))
        cache.set("for ever", 1, ttl=None)
        cache.set("infinite", 1, ttl=float("inf"))
        cache.set("over", 1, ttl=0)
        cache.add("added", 1)
        for seconds, count in ((0, 6), (500, 4), (600, 2), (10**9, 2)):
            suspend(seconds)
            self.assertEqual((len(list(cache)), len(cache)), (count, count))
        self.assertNotIn("usual", cache)
        self.assertRaises(KeyError, cache.__delitem__, "usual")

    def test_touch_starts_it_again_and_modify_does_not(self):
        cache = purgeable.Cache(ttl=1000)
        cache.update(touched=1, modified=1)
        suspend(600)
        self.assertEqual((cache.touch("touched"), cache.touch("absent")), (True, False))
        self.assertEqual(cache.modify("modified", lambda value: value + 1), 2)
        suspend(600)
        self.assertEqual(dict(cache), {"touched": 1})
        self.assertRaises(KeyError, cache.modify, "modified", abs)
        self.assertEqual((cache.add("touched", 2), cache.add("modified", 2)), (False, True))


class Threads(Case):
    def test_a_counter_is_exact(self):
        self.switch_threads_often()
        cache = purgeable.Cache()

        def count(_):
            first = cache.add("counter", fractions.Fraction(0))
            for _ in range(500):
                cache.modify("counter", lambda value: value + 1)
            return first

        self.assertEqual(sorted(self.in_threads(6, count)), [False] * 5 + [True])
        self.assertEqual(cache["counter"], 3000)

    def test_each_value_is_popped_once(self):
        self.switch_threads_often()
        cache = purgeable.Cache()

        def work(index):
            values = [fractions.Fraction(4 * number + index) for number in range(1500)]
            turns = [(cache.add(0, value) and [value], cache.pop(0, None)) for value in values]
            return ([added[0] for added, _ in turns if added],
                    [popped for _, popped in turns if popped is not None])

        added, popped = zip(*self.in_threads(4, work))
        self.assertEqual(sorted(sum(added, [])), sorted(sum(popped, [])))

    def test_each_reads_what_it_wrote_while_keys_are_collected(self):
        self.switch_threads_often()
        cache = purgeable.Cache()

        def work(index):
            for number in range(600):
                key = (frozenset([index]), pathlib.PurePath(str(number)))
                value = bytes([index]) * (MIB if number % 50 == 0 else 9)
                cache[key] = value
                self.assertEqual(cache.pop(key), value)

        self.assertEqual(self.in_threads(4, work), [None] * 4)
