"""The backend does what Django's manual says of a cache."""
import pickle

from django.conf import settings
from django.core.cache import CacheKeyWarning, caches
from django.http import HttpRequest, HttpResponse
from django.views.decorators.cache import cache_page

from harness import Case, suspend

BACKEND = {"BACKEND": "purgeable.django.PurgeableCache"}
settings.configure(ALLOWED_HOSTS=["*"], USE_I18N=False, CACHES={
    "default": BACKEND,
    "prefixed": {**BACKEND, "KEY_PREFIX": "site", "VERSION": 2},
    "other": {**BACKEND, "LOCATION": "other", "TIMEOUT": None, "OPTIONS": {"MAX_ENTRIES": 30}},
})


class Backend(Case):
    def setUp(self):
        self.cache = caches["default"]
        self.cache.clear()

    def test_set_get_add_and_delete(self):
        cache = self.cache
        cache.set("key", None)
        self.assertEqual((cache.get("key", 1), cache.get("absent", 1)), (None, 1))
        self.assertEqual((cache.add("key", 2), cache.add("new", 2)), (False, True))
        self.assertEqual((cache.get_or_set("new", 3), cache.get_or_set("made", lambda: 4)), (2, 4))
        self.assertEqual((cache.delete("key"), cache.delete("key"), "key" in cache),
                         (True, False, False))
        self.assertEqual(cache.set_many({"a": 1, "b": [2]}), [])
        self.assertEqual(cache.get_many(["a", "b", "c"]), {"a": 1, "b": [2]})
        cache.delete_many(["a", "c"])
        self.assertEqual(cache.get_many("ab"), {"b": [2]})
        self.assertRaises(pickle.PickleError, cache.add, "bad", lambda: 0)
        self.assertWarns(CacheKeyWarning, cache.get, "with space")

    def test_timeouts(self):
        cache = self.cache
        for key, timeout in (("none", None), ("zero", 0), ("past", -1), ("long", 1000)):
            cache.set(key, "old")
            cache.set(key, 1, timeout)
        cache.set("usual", 1)
        self.assertTrue(cache.add("added", 1, 0))
        keys = ["none", "zero", "past", "long", "usual", "added"]
        for seconds, left in ((0, {"none", "long", "usual"}), (301, {"none", "long"}), (700,
                                                                                        {"none"})):
            suspend(seconds)
            self.assertEqual(set(cache.get_many(keys)), left)
        self.assertEqual((cache.delete("long"), cache.add("usual", 2)), (False, True))

    def test_touch(self):
        cache = self.cache
        cache.set_many(dict.fromkeys("abcd", 1), 100)
        self.assertEqual([cache.touch("a"), cache.touch("b", None), cache.touch("c", 0),
                          cache.touch("e")],
                         [True, True, True, False])
        self.assertNotIn("c", cache)
        for seconds, left in ((200, "ab"), (200, "b")):
            suspend(seconds)
            self.assertEqual("".join(cache.get_many("abcd")), left)

    def test_incr_keeps_the_timeout_and_is_exact_among_threads(self):
        self.switch_threads_often()
        self.assertRaises(ValueError, self.cache.incr, "count")
        self.cache.set("count", 0, 1000)
        suspend(600)
        self.in_threads(5, lambda _: [caches["default"].incr("count", 2) for _ in range(400)])
        self.assertEqual(self.cache.decr("count"), 3999)
        suspend(600)
        self.assertRaises(ValueError, self.cache.decr, "count")

    def test_versions_prefixes_and_locations(self):
        cache = self.cache
        cache.set("key", 1)
        self.assertEqual((caches["prefixed"].get("key"), caches["other"].get("key")), (None, None))
        self.assertEqual(cache.incr_version("key"), 2)
        self.assertEqual((cache.get("key"), cache.get("key", version=2)), (None, 1))
        caches["other"].clear()
        self.assertTrue(cache.has_key("key", version=2))

    def test_there_is_no_limit_unless_one_is_given(self):
        for alias, kept in (("default", 1000), ("other", 30)):
            caches[alias].set_many(dict.fromkeys(range(1000), 1))
            self.assertEqual(len(caches[alias].get_many(range(1000))), kept)

    def test_a_page_is_cached(self):
        bodies = iter("12")
        view = cache_page(100)(lambda request: HttpResponse(next(bodies)))
        seen = []
        for seconds in (0, 50, 60):
            suspend(seconds)
            request = HttpRequest()
            request.method, request.META = "GET", {"HTTP_HOST": "localhost"}
            seen.append(view(request).content)
        self.assertEqual(seen, [b"1", b"1", b"2"])
