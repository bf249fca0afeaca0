"""How the command ends: with a status, or at once on Ctrl-C, wherever its main thread is.

Python raises `KeyboardInterrupt` only between its own instructions: too late in a long call into
XLA or LAPACK, and fatally while jaxlib loads. So a thread waits for the signal, and exits.
"""

import atexit
import os
import signal
import socket
import sys
import threading
from contextlib import suppress
from enum import IntEnum

from jaxcomplete.atomic import abandon_writes


class Exit(IntEnum):
    DONE = 0
    NOT_COMPLETABLE = 1
    BAD_INPUT = 2
    UNDECIDED = 3
    # These follow sysexits.h and the shell.
    INTERNAL = 70
    INTERRUPTED = 130
    CLOSED_PIPE = 141


def exit_on_signals() -> None:
    """Call this from the main thread. As in a shell, the status is 128 plus the signal's number."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    known = (getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGHUP"))
    numbers = [each for each in known if each and signal.getsignal(each) != signal.SIG_IGN]
    for number in numbers:
        signal.signal(number, lambda *_: None)
        atexit.register(signal.signal, number, signal.SIG_IGN)  # By then the work is done.

    def wait() -> None:
        while (number := reader.recv(1)[0]) not in numbers:
            pass
        with suppress(Exception):
            abandon_writes()
            # openpyxl drafts each sheet in a file, which only an ordinary exit would remove.
            sheets = sys.modules.get("openpyxl.worksheet._writer")
            for path in getattr(sheets, "ALL_TEMP_FILES", ()):
                os.remove(path)
        with suppress(OSError):
            os.write(2, b"\n" * os.isatty(2) + b"jaxcomplete: interrupted\n")
        os._exit(128 + number)

    threading.Thread(target=wait, daemon=True).start()
