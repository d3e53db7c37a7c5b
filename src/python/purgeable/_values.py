"""Pickling, for the values that the C part does not write itself. Buffers go beside the pickle."""
import io
import pickle
import struct
import sys
import traceback
import weakref
from typing import Any


class Unstorable(TypeError, pickle.PicklingError):
    """A value cannot be copied into a cache, because it cannot be pickled."""


def _view_of(buffer: Any, code: str, shape: list[int]) -> memoryview:
    if shape == [0]:
        return memoryview(bytes(struct.calcsize(code))).cast(code)[:0]
    return memoryview(buffer).cast(code, shape)


def _array_of(buffer: Any, dtype: Any, shape: tuple[int, ...]) -> Any:
    import numpy
    return numpy.frombuffer(buffer, dtype).reshape(shape)


# Some objects pickle, and then do not load. The first value with each type in it is tried, so that
# this is found where the value is made.
_known_to_load: weakref.WeakSet[type] = weakref.WeakSet()


class _Pickler(pickle.Pickler):
    untried: list[type]

    def reducer_override(self, value: Any) -> Any:
        if type(value) is memoryview:
            whole = value if value.c_contiguous else value.tobytes()
            layout = value.format, list(value.shape or ())
            _view_of(memoryview(whole).cast("B") if value.nbytes else b"", *layout)
            return _view_of, (pickle.PickleBuffer(whole), *layout)
        if type(value) not in _known_to_load:
            self.untried.append(type(value))
        # numpy itself would copy these into the pickle, and out again at each hit.
        numpy = sys.modules.get("numpy")
        if (numpy and type(value) is numpy.ndarray and value.nbytes and not value.dtype.hasobject
                and (not value.flags.forc or value.dtype.kind in "mM")):
            content = numpy.ascontiguousarray(value).reshape(-1).view(numpy.uint8)
            return _array_of, (pickle.PickleBuffer(content), value.dtype, value.shape)
        return NotImplemented


def _pickle(value: object) -> tuple[Any, ...]:
    file = io.BytesIO()
    buffers: list[pickle.PickleBuffer] = []
    pickler = _Pickler(file, 5, buffer_callback=buffers.append)
    pickler.untried = []
    pickler.dump(memoryview(value) if isinstance(value, pickle.PickleBuffer) else value)
    parts: tuple[Any, ...] = (file.getvalue(), *[buffer.raw() for buffer in buffers])
    if pickler.untried:
        # From copies: a hit's buffers are read-only too, and what is loaded may linger as garbage.
        loads(*map(bytes, parts))
        _known_to_load.update(pickler.untried)
    return parts


def dumps(value: object) -> tuple[Any, ...]:
    try:
        return _pickle(value)
    except BaseException as error:
        # Python before 3.13 crashes if it collects a memoryview that the frames still export from.
        traceback.clear_frames(error.__traceback__)
        if isinstance(error, MemoryError) or not isinstance(error, Exception):
            raise
        kind = type(value)
        module = "" if kind.__module__ == "builtins" else f"{kind.__module__}."
        raise Unstorable(f"cannot store a value of type {module}{kind.__qualname__}: {error}"
                         ) from error


def loads(data: Any, *buffers: Any) -> Any:
    return pickle.loads(data, buffers=buffers)
