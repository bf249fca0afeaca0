"""The command's exit statuses."""

from enum import IntEnum


class Exit(IntEnum):
    DONE = 0
    NOT_COMPLETABLE = 1
    BAD_INPUT = 2
    UNDECIDED = 3
    # These follow sysexits.h and the shell.
    INTERNAL = 70
    INTERRUPTED = 130
    CLOSED_PIPE = 141
