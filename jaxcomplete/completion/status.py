"""The verdict on one matrix."""

from enum import IntEnum


class Status(IntEnum):
    """Why a matrix did or did not complete. Results hold these as arrays of integers."""

    OK = 0
    #: A pivot is negative, or no completion exists.
    NOT_POSITIVE = 1
    #: A pivot is zero.
    SINGULAR = 2
    #: A known entry is not finite, or its two triangles disagree.
    INVALID_INPUT = 3
    #: An iterative method ran out of steps.
    UNDECIDED = 4
