"""SIGTERM, SIGUSR1 and Ctrl-C: an orderly end if one comes soon enough, or else a forced one."""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator

# The wait for an orderly end, and the shorter one while there is no work to lose.
GRACE_SECONDS, EARLY_GRACE_SECONDS = 8.0, 3.0
# A pass over the data that is still under way after this long is given up.
_PASS_GRACE_SECONDS = 1.0

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, n)]


class Interrupted(BaseException):
    """A signal, whose number is the one argument, has ended the command."""


class Interrupts:
    """A context that catches the signals. `report` tells of a forced end, and gives its code."""

    def __init__(self, report: Callable[[int], int]) -> None:
        self.received = 0
        self.aftermath = ""
        self.has_work_to_lose = False
        self._report = report
        self._raises = False
        self._received_at = 0.0
        self._has_ended = threading.Event()
        self._exits = contextlib.ExitStack()

    def __enter__(self) -> Interrupts:
        if threading.current_thread() is not threading.main_thread():
            return self
        # Python runs a handler only between bytecodes, which a kernel or a read may put off for
        # long. The signal's number reaches this socket at once.
        reader, writer = map(self._exits.enter_context, socket.socketpair())
        writer.setblocking(False)
        for number in _SIGNALS:
            earlier = signal.signal(number, self._handle)
            self._exits.callback(signal.signal, number, earlier or signal.SIG_DFL)
        watchdog = threading.Thread(target=self._watch, args=(reader,), daemon=True)
        watchdog.start()
        self._exits.callback(watchdog.join)
        self._exits.callback(writer.close)
        self._exits.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno()))
        return self

    def __exit__(self, *details: object) -> None:
        self._has_ended.set()
        self._exits.close()

    def _handle(self, number: int, _frame: object) -> None:
        # A scheduler or mpiexec may send a signal twice, which must not break into the clean-up.
        if not self.received:
            self._received_at, self.received = time.monotonic(), number
            if self._raises:
                raise Interrupted(number)

    def _watch(self, reader: socket.socket) -> None:
        while (byte := reader.recv(1)) and byte[0] not in _SIGNALS:
            pass
        if not byte or self._has_ended.wait(EARLY_GRACE_SECONDS):
            return
        if not self._has_ended.wait(self.has_work_to_lose * (GRACE_SECONDS - EARLY_GRACE_SECONDS)):
            self.aftermath = "; the step under way was abandoned"
            try:
                self._report(byte[0])
            finally:
                os._exit(128 + byte[0])

    @contextlib.contextmanager
    def raising(self, at_once: bool) -> Iterator[None]:
        """Whether a signal raises `Interrupted` wherever the code is, or only sets `received`."""
        earlier, self._raises = self._raises, at_once
        try:
            if at_once:
                self.check()
            yield
        finally:
            self._raises = earlier

    def defer(self) -> None:
        """From here on only `check` raises, so a run that replaces its output ends as done."""
        self._raises, self.has_work_to_lose = False, True

    def check_patiently(self) -> None:
        """`check`, once the run has had a moment to end its step and save it."""
        if time.monotonic() - self._received_at > _PASS_GRACE_SECONDS:
            self.check()

    def check(self) -> None:
        if self.received:
            raise Interrupted(self.received)
