"""Threads and tasks that want one key wait for one call."""
import asyncio
import inspect
import threading

import purgeable
from harness import PATIENCE, Case, counted
from purgeable import _flights

INTERRUPTED = """
    import _thread, signal, threading
    from purgeable import _flights
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    started = threading.Event()

    @purgeable.memoize
    def slow():
        started.set()
        while not _flights._awaited:
            pass
        {interrupt}
        threading.Event().wait()

    threading.Thread(target=slow, daemon=True).start()
    started.wait()
    try:
        slow()
    except KeyboardInterrupt:
        print("interrupted")
"""


class Threads(Case):
    def test_they_wait_for_one_call_without_the_gil(self):
        def slow(key):
            self.eventually(lambda: len(_flights._awaited) == 7)
            return [key]

        function, calls = counted(purgeable.memoize, slow)
        self.assertEqual(self.in_threads(8, lambda _: function(frozenset())), [[frozenset()]] * 8)
        self.assertEqual(function.cache_info()[:2], (7, 1))

    def test_the_next_tries_after_a_failure(self):
        def fails_once():
            if len(calls) == 1:
                self.eventually(lambda: len(_flights._awaited) == 3)
                raise LookupError
            return 5

        function, calls = counted(purgeable.memoize, fails_once)
        results = self.in_threads(4, lambda _: function())
        self.assertEqual((results.count(5), len(calls)), (3, 2))

    def test_other_keys_do_not_wait(self):
        together = threading.Barrier(4, timeout=PATIENCE)
        function = purgeable.memoize(lambda key: together.wait() * 0 + key)
        self.assertEqual(self.in_threads(4, function), [0, 1, 2, 3])

    def test_two_that_would_wait_for_each_other_do_not(self):
        together, begun = threading.Barrier(2, timeout=PATIENCE), set()

        @purgeable.memoize
        def function(key):
            if key in begun:
                return "inner"
            begun.add(key)
            together.wait()
            return function(1 - key)

        self.assertEqual(self.in_threads(2, function), ["inner"] * 2)

    def test_a_wait_can_be_interrupted(self):
        for interrupt in ("signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)",
                          "_thread.interrupt_main()"):
            self.assertEqual(self.run_alone(INTERRUPTED.format(interrupt=interrupt)),
                             "interrupted\n")

    def test_each_key_is_computed_once_in_a_crowd(self):
        self.switch_threads_often()
        function, calls = counted(purgeable.memoize, lambda key: {min(key)})
        results = self.in_threads(6, lambda _: [function(frozenset([n])) for n in range(1500)])
        self.assertEqual(results, [[{n} for n in range(1500)]] * 6)
        self.assertEqual(len(calls), 1500)


class Tasks(Case):
    def run_all(self, *coroutines):
        async def gather():
            return await asyncio.wait_for(asyncio.gather(*coroutines, return_exceptions=True),
                                          PATIENCE)

        return asyncio.run(gather())

    def test_they_wait_for_one_call_and_the_result_outlasts_the_loop(self):
        @purgeable.memoize
        async def fetch(key, *, times=1):
            await asyncio.sleep(0)
            return [key] * times

        self.assertTrue(inspect.iscoroutinefunction(fetch))
        for _ in range(2):
            self.assertEqual(self.run_all(fetch(1), fetch(1), fetch(2), fetch(1, times=2),
                                          fetch(1)),
                             [[1], [1], [2], [1, 1], [1]])
        self.assertEqual(fetch.cache_info(), (7, 3, None, 3))
        self.assertEqual(repr(self.run_all(fetch(1.0))), "[[1.0]]")
        self.assertIsInstance(self.run_all(fetch([]))[0], TypeError)

    def test_a_failure_or_a_cancellation_touches_no_other_task(self):
        calls = []

        @purgeable.memoize
        async def fetch():
            calls.append(asyncio.current_task())
            await asyncio.sleep(PATIENCE if len(calls) == 1 else 0)
            return 1 / (len(calls) - 2)

        async def scene():
            tasks = [asyncio.create_task(fetch()) for _ in range(5)]
            await asyncio.sleep(0)
            tasks[1].cancel()
            tasks[0].cancel()
            return await asyncio.gather(*tasks, return_exceptions=True)

        self.assertEqual([type(result) for result in self.run_all(scene())[0]],
                         [asyncio.CancelledError] * 2 + [ZeroDivisionError, float, float])
        self.assertEqual(len(calls), 3)

    def test_recursion_through_other_tasks_does_not_hang(self):
        begun = set()

        @purgeable.memoize
        async def walk(key):
            if key in begun:
                return 0
            begun.add(key)
            await asyncio.sleep(0)
            return 1 + sum(await asyncio.gather(walk(key), walk(1 - key)))

        self.assertEqual(sorted(self.run_all(walk(0), walk(1))), [1, 2])

    def test_methods_and_no_event_loop(self):
        class Client:
            @purgeable.memoize(ttl=1000)
            async def name(self):
                return id(self)

        clients = [Client(), Client()]
        for client in clients * 2:
            with self.assertRaises(StopIteration) as end:
                client.name().send(None)
            self.assertEqual(end.exception.value, id(client))
        self.assertEqual(Client.name.cache_info()[:2], (2, 2))

    def test_a_result_from_before_a_clear_is_not_kept(self):
        @purgeable.memoize
        async def fetch():
            fetch.cache_clear()

        self.run_all(fetch())
        self.assertEqual(fetch.cache_info().currsize, 0)
