"""The verdict on one matrix."""

from enum import IntEnum


class Status(IntEnum):
    """Why a matrix did or did not complete. Results hold these as arrays of integers.

    Attributes:
        OK: a positive definite completion was found.
        NOT_POSITIVE: a pivot is negative, or no completion exists.
        SINGULAR: a pivot is zero.
        INVALID_INPUT: a known entry is not finite, or its two triangles disagree.
        UNDECIDED: an iterative method ran out of steps.
    """

    OK = 0
    NOT_POSITIVE = 1
    SINGULAR = 2
    INVALID_INPUT = 3
    UNDECIDED = 4
