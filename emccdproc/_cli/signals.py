"""Stopping on Ctrl-C, SIGTERM and SIGHUP.

Each raises `KeyboardInterrupt` in the main thread. Partial files are then removed as on any other
failure, and a command may catch it to save its work.
"""

from __future__ import annotations

import _thread
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
# A closing terminal or a batch queue may send several signals at once. Those that follow the first
# within this many seconds are dropped, so that they do not interrupt the cleaning up.
_SAME_REQUEST = 0.5
# Long enough for the finaliser that swallowed an interrupt to have returned, in seconds.
_RETRY_AFTER = 0.01


class Stop:
    """The request to stop a command, if one has come."""

    def __init__(self) -> None:
        #: The signal's number, or 0.
        self.signal = 0
        self._quiet_until = 0.0

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle the signals in this context, except any that is ignored, as under ``nohup``."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        usual = (signal.SIG_DFL, signal.default_int_handler)
        before = {
            n: signal.signal(n, self._handle) for n in _SIGNALS if signal.getsignal(n) in usual
        }
        report = sys.unraisablehook

        def repeat_if_swallowed(event: Any) -> None:
            # Python drops an exception that is raised in a finaliser or in a callback from C.
            if self.signal and isinstance(event.exc_value, KeyboardInterrupt):
                self._quiet_until = 0.0
                threading.Timer(_RETRY_AFTER, _thread.interrupt_main, [self.signal]).start()
            else:
                report(event)

        sys.unraisablehook = repeat_if_swallowed
        try:
            yield
        finally:
            sys.unraisablehook = report
            for number, handler in before.items():
                signal.signal(number, handler)

    def _handle(self, number: int, _: object) -> None:
        if time.monotonic() < self._quiet_until:
            return
        self.signal, self._quiet_until = number, time.monotonic() + _SAME_REQUEST
        # The module is looked up, as importing it would import numba.
        if release := getattr(sys.modules.get("emccdproc._kernels.jit"), "release_threads", None):
            release()
        raise KeyboardInterrupt

    def end_process(self, status: int) -> NoReturn:
        """End the process without waiting for a kernel that is still being compiled."""
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, AttributeError):
                stream.flush()
        if self.signal != signal.SIGINT:  # the parent is to see which signal ended the process
            signal.signal(self.signal, signal.SIG_DFL)
            signal.raise_signal(self.signal)
        os._exit(status)
