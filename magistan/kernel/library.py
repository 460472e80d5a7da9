"""Loading the compiled kernel, and calling it on one thread or several."""

import ctypes
import os
import struct
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.kernel.work import spend

Item = TypeVar("Item")
Given = TypeVar("Given")

LANES = 8  # as in `lanes.hpp`
# One call takes jobs of about this many grid points in all: enough to hide its overhead, few enough to share out.
CALL_SIZE = 20_000

_ENTRY = struct.Struct("24s q q P d")  # `Bundle::Entry` in `call.hpp`
_NO_BYTES = ctypes.c_char * 0
_KINDS: dict[np.dtype, int] = {np.dtype("f8"): ord("d"), np.dtype("i4"): ord("i"), np.dtype("i8"): ord("q")}
_TYPES = {kind: dtype for dtype, kind in _KINDS.items()}
_DONE, _BAD_ARGUMENT, _NO_MEMORY, _INTERRUPTED = range(4)

_THREADS: ContextVar[int] = ContextVar("threads", default=1)
_STOP: ContextVar[ctypes.c_int32] = ContextVar("stop", default=ctypes.c_int32())  # noqa: B039 (this one is never set)


@cache
def library() -> ctypes.CDLL:
    """The build for this processor. The variable MAGISTAN_KERNEL may name another: `portable`, or a file."""

    def load(name: str) -> ctypes.CDLL:
        suffix = ".dll" if sys.platform == "win32" else ".so"
        path = Path(name) if os.sep in name else Path(__file__).with_name(f"kernel_{name}{suffix}")
        if not path.is_file():
            raise ImportError(f"{path} is missing. Install magistan with pip, which compiles it.")
        return ctypes.CDLL(str(path))

    chosen = os.environ.get("MAGISTAN_KERNEL") or ("avx2" if load("portable").magistan_has_avx2() else "portable")
    kernel = load(chosen)
    kernel.magistan_run.argtypes = [ctypes.c_char_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p]
    kernel.magistan_free.argtypes, kernel.magistan_free.restype = [ctypes.c_void_p], None
    return kernel


def _address(buffer: Any) -> int:
    return ctypes.addressof(_NO_BYTES.from_buffer(buffer))


class Bundle:
    """Named arrays, numbers and further bundles, as the kernel reads them. It checks their types and sizes.

    An array that is already contiguous is not copied, so the kernel can write its results there.
    """

    def __init__(self, **entries: Any) -> None:
        self._entries, self._packed = entries, bytearray(_ENTRY.size * len(entries))
        for index, (name, value) in enumerate(entries.items()):
            if isinstance(value, np.ndarray):
                if not value.flags.c_contiguous:
                    entries[name] = value = value.copy()
                fields = (
                    _KINDS[value.dtype],
                    value.size,
                    _address(value) if value.flags.writeable else value.ctypes.data,
                    0,
                )
            elif isinstance(value, Bundle):
                fields = ord("b"), len(value._entries), _address(value._packed), 0
            else:
                fields = ord("n"), 0, 0, value
            _ENTRY.pack_into(self._packed, index * _ENTRY.size, name.encode(), *fields)

    @classmethod
    def listing(cls, bundles: Sequence["Bundle"]) -> "Bundle":
        return cls(**{str(index): bundle for index, bundle in enumerate(bundles)})

    def with_entries(self, **entries: Any) -> "Bundle":
        return Bundle(**self._entries, **entries)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._entries,)


def _unpickled(entries: dict[str, Any]) -> Bundle:
    return Bundle(**entries)


def call(routine: str, *bundles: Bundle, gives: Sequence[str] = ()) -> list[Floats]:
    """Run one of the routines in `kernel.cpp` on these bundles' entries. Returns the arrays that it `gives`."""
    asked = [_ENTRY.pack(name.encode(), ord("r"), 0, 0, 0) for name in gives]
    entries, culprit, kernel = (
        bytearray().join([*asked, *(each._packed for each in bundles)]),
        ctypes.c_char_p(),
        library(),
    )
    stop, count = ctypes.byref(_STOP.get()), len(entries) // _ENTRY.size
    name = routine.encode()  # kept, since `culprit` may point into it
    status = kernel.magistan_run(name, _address(entries), count, stop, ctypes.byref(culprit))
    given = []
    for index in range(len(gives)):
        _, _, size, address, kind = _ENTRY.unpack_from(entries, index * _ENTRY.size)
        if address:
            given.append(np.empty(size, _TYPES[int(kind)]))
            ctypes.memmove(given[-1].ctypes.data, address, given[-1].nbytes)
            kernel.magistan_free(address)
    if status == _BAD_ARGUMENT:
        raise ValueError(f"The kernel's {routine} refused {(culprit.value or b'').decode()}.")
    if status != _DONE:
        raise MemoryError if status == _NO_MEMORY else KeyboardInterrupt
    return given


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Within this, work is shared among this many threads."""
    token = _THREADS.set(count)
    try:
        yield
    finally:
        _THREADS.reset(token)


def each(function: Callable[[Item], Given], items: Sequence[Item]) -> list[Given]:
    """`function` of each item, on other threads, so that this one can hear Ctrl-C and stop the kernel."""
    stop = ctypes.c_int32()

    def work(item: Item) -> Given:
        _STOP.set(stop)
        with np.errstate(all="ignore"):
            return function(item)

    pool = ThreadPoolExecutor(_THREADS.get())
    try:
        return list(pool.map(work, items))
    finally:
        stop.value = 1
        pool.shutdown(cancel_futures=True)


class Jobs:
    """Independent jobs of these `sizes`, in the batches that the kernel takes.

    With `sort`, jobs of like size share lanes. The batches are the same for any number of threads.
    """

    def __init__(self, sizes: Ints, sort: bool = True) -> None:
        order = np.argsort(-sizes, kind="stable") if sort else np.arange(len(sizes))
        self._are_brief = LANES * sizes.max(initial=0) <= CALL_SIZE
        self.batches = [order]
        if sizes.sum() > CALL_SIZE:
            batch = (np.cumsum(sizes[order]) - sizes[order])[::LANES] // CALL_SIZE
            self.batches = np.split(order, LANES * (np.flatnonzero(np.diff(batch)) + 1))
        self._work = np.zeros((len(self.batches), 1))
        self._bundles = [Bundle(jobs=batch, work=work) for batch, work in zip(self.batches, self._work, strict=True)]

    def run(self, routine: str, *bundles: Bundle, gives: Sequence[str] = ()) -> list[list[Floats]]:
        """What each batch gives."""

        def work(jobs: Bundle) -> list[Floats]:
            return call(routine, jobs, *bundles, gives=gives)

        if self._are_brief and (_THREADS.get() == 1 or len(self._bundles) == 1):  # Ctrl-C is heard between them
            given = list(map(work, self._bundles))
        else:
            given = each(work, self._bundles)
        spend(float(self._work.sum()))
        return given
