"""Changes to settings of the whole process, made so that they are undone however many threads are at work."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

_FILTERING = threading.RLock()


class SharedSetting:
    """A setting that the first thread to enter makes, and the last to leave undoes.

    If each thread saved and restored it, one would undo it under another, and the last could leave it changed.
    """

    def __init__(self, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self._make, self._undo, self._users, self._lock = make, ExitStack(), 0, threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._make())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@contextmanager
def ignoring_warnings(message: str = "", category: type[Warning] = Warning, module: str = "") -> Iterator[None]:
    """Ignore the warnings that match. Threads take turns, since Python has one list of filters for all of them.

    The filter holds for other threads meanwhile, so it should match no warning that is meant for the user.
    """
    with _FILTERING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category, module)
        yield
