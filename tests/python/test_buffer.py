"""Buffer is a region that Python code cannot read while it is unlocked."""
import errno
import gc
import threading

import numpy

import purgeable
from harness import MIB, Case


def unlocked(size, **options):
    buffer = purgeable.Buffer(size, **options)
    buffer.unlock()
    return buffer


class Buffer(Case):
    def test_it_is_born_locked_with_zeros_and_is_lost_only_when_unlocked(self):
        buffer = purgeable.Buffer(MIB)
        with buffer.lock() as view:
            self.assertEqual(view, bytes(MIB))
            view[-3:] = b"end"
        purgeable.reclaim()
        self.assertFalse(buffer.discard())
        buffer.unlock()
        with buffer.lock() as view:
            purgeable.reclaim()
            self.assertEqual((view[-3:], len(buffer), buffer.discarded), (b"end", MIB, False))
        self.assertRaises(ValueError, view.tobytes)
        self.assertGreaterEqual(purgeable.reclaim(), MIB)
        self.assertTrue(buffer.discarded)
        self.assertRaises(purgeable.Discarded, buffer.lock)

    def test_whatever_is_made_from_a_view_keeps_the_lock(self):
        gc.collect()
        for derive in (lambda view: view[1:], lambda view: numpy.frombuffer(view, "u1"),
                       lambda view: numpy.ndarray(MIB, "u1", buffer=view)):
            buffer = unlocked(MIB)
            with buffer.lock() as view:
                view[-1] = 7
                derived = derive(view)
            self.assertRaisesRegex(RuntimeError, "unlocked already", buffer.unlock)
            self.assertFalse(buffer.discard())
            del buffer, view
            purgeable.reclaim()
            self.assertEqual(derived[-1], 7)
            del derived
            self.assertEqual(purgeable.stats()["regions"], 0)

    def test_it_refills_itself_once_for_all_threads(self):
        fills = []

        def fill(view):
            fills.append(threading.Event().wait(0.01))
            view[:2] = b"ok"

        buffer = unlocked(MIB, rebuild=fill)
        for count in (2, 3):
            self.assertTrue(buffer.discard())
            self.assertEqual(self.in_threads(4, lambda _: bytes(buffer.lock()[:2])), [b"ok"] * 4)
            self.assertEqual(len(fills), count)

    def test_a_refill_that_fails_leaves_it_discarded(self):
        failures = [None, "itself", OSError(errno.ENODATA, "no source"), None]

        def fill(view):
            view[0] = len(failures)
            failure = failures.pop(0)
            if failure == "itself":
                buffer.lock()
            if failure:
                raise failure

        buffer = unlocked(10, rebuild=fill)
        buffer.discard()
        self.assertRaisesRegex(RuntimeError, "cannot lock that buffer", buffer.lock)
        self.assertRaisesRegex(OSError, "no source", buffer.lock)
        self.assertEqual(buffer.lock()[0], 1)

    def test_sizes(self):
        self.assertEqual(purgeable.Buffer(0).lock(), b"")
        self.assertRaisesRegex(ValueError, "negative", purgeable.Buffer, -1)
        self.assertRaises(MemoryError, purgeable.Buffer, 1 << 62)
        self.assertRaises(TypeError, purgeable.Buffer, "1")
        self.assertRaisesRegex(TypeError, "rebuild", purgeable.Buffer, 1, rebuild=3)
