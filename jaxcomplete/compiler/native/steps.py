"""The code of each kind of step. None depends on a graph, so a process compiles each only once.

A *group* of matrices is worked on together, one to a lane. Each value of the program has a row of
the workspace, a few vectors long, and a step names rows by their offsets in bytes.
"""

from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from llvmlite import ir

from jaxcomplete.compiler.native.elementwise import has_masks, intrinsic, translate, vector_type
from jaxcomplete.compiler.native.handler import CACHE_LINE, STEP, Job
from jaxcomplete.compiler.native.llvm import I32, I64, POINTER, VOID, Code
from jaxcomplete.compiler.program import divided

HUGE_PAGE, _MADV_HUGEPAGE = 1 << 21, 14


class RowShape(NamedTuple):
    """The shape of a workspace's rows."""

    dtype: np.dtype
    #: The lanes of one vector, and of a row.
    width: int
    lanes: int

    @property
    def bytes(self) -> int:
        return self.lanes * self.dtype.itemsize


#: A function below that writes a kind of step, and its arguments after the first.
StepKind = tuple[Any, ...]


@lru_cache(1024)
def text_of(kind: StepKind, rows: RowShape) -> str:
    code = _Step(rows)
    code.ret(kind[0](code, *kind[1:]))
    return str(code.module)


class _Step(Code):
    """After its kind, every step has a word with a count."""

    def __init__(self, rows: RowShape) -> None:
        super().__init__(ir.Module(), STEP, POINTER, POINTER, POINTER, POINTER, I64)
        self.start, self.workspace, self.job, self.first = self.arguments
        self.rows, self.vector = rows, vector_type(rows.dtype, rows.width)
        self.count, self.words = self.word(self.start, 1), self.at(self.start, 8)

    def word(self, words: Any, n: Any) -> Any:
        return self.zext(self.read(self.at(words, n, 4), I32), I64)

    def row(self, words: Any, n: Any) -> list[Any]:
        """The address of each vector of the row that a word names."""
        row, (dtype, width, lanes) = self.at(self.workspace, self.word(words, n)), self.rows
        return [self.at(row, lane * dtype.itemsize) for lane in range(0, lanes, width)]

    def values(self, words: Any, n: int) -> list[Any]:
        return [self.read(address, self.vector) for address in self.row(words, n)]

    def write(self, words: Any, n: Any, vectors: list[Any]) -> None:
        for vector, address in zip(vectors, self.row(words, n), strict=True):
            self.store(vector, address, align=1)

    def shuffled(self, a: Any, b: Any, picks: list[int]) -> Any:
        return self.shuffle_vector(a, b, ir.VectorType(I32, len(picks))(picks))

    def repeated(self, address: Any) -> list[Any]:
        """A row full of the number at an address."""
        one = self.read(address, vector_type(self.rows.dtype, 1))
        _, width, lanes = self.rows
        return [self.shuffled(one, one, [0] * width)] * (lanes // width)

    def any(self, masks: list[Any]) -> Any:
        return self.test(
            self.bitcast(reduce(self.or_, masks), ir.IntType(self.rows.width)), "!=", 0
        )

    def differs(self, vectors: list[Any], number: float) -> Any:
        return self.any([self.fcmp_unordered("!=", x, self.vector(number)) for x in vectors])

    def unless(self, test: Any, usual: list[Any], instead: Callable[[], list[Any]]) -> list[Any]:
        """The usual vectors, or if the test holds others, which are only then computed."""
        before = self.block
        with self.if_then(test):
            others, inside = instead(), self.block
        merged = [self.phi(self.vector) for _ in usual]
        for result, first, second in zip(merged, usual, others, strict=True):
            result.add_incoming(first, before)
            result.add_incoming(second, inside)
        return merged

    def array(self, n: int) -> Any:
        """The data of the operand or result that a word names."""
        arrays = self.field(self.job, Job, "arrays")
        return self.read(self.at(arrays, self.word(self.words, n), 8), POINTER)

    def each_operation(self, size: int, operation: Callable[[Any], list[Any]]) -> Any:
        """A run of operations of `size` words, the first of which names the result's row."""
        end = self.at(self.words, self.count, 4 * size)
        with self.repeating(self.words) as (words, again):
            self.write(words, 0, operation(words))
            following = self.at(words, 4 * size)
            again(self.test(following, "!=", end), following)
        return end


def sums(code: _Step, has_lone: bool, products: int, sign: int, zero_absorbs: bool) -> Any:
    """After the result: any lone term's row, the rows of the products, and then the constants.

    With a sign, no constants are stored. A lone term then has 1, and each product has the sign.
    """
    terms, rows = has_lone + products, 1 + has_lone + 2 * products
    words_each = code.rows.dtype.itemsize // 4

    def total(words: Any, absorbs: bool) -> list[Any]:
        result = []
        for term in range(terms):
            is_lone, place = has_lone and not term, max(1 + 2 * term - has_lone, 1)
            a = code.values(words, place)
            if not sign:
                a = list(
                    map(code.fmul, a, code.repeated(code.at(words, rows + term * words_each, 4)))
                )
            elif sign < 0 and not is_lone:
                a = list(map(code.fneg, a))
            if is_lone:
                result = a
                continue
            b = code.values(words, place + 1)
            if absorbs:
                a, b = list(map(unless_zero, a, b)), list(map(unless_zero, b, a))
            add = partial(intrinsic, code, "fmuladd")
            result = list(map(add, a, b, result) if term else map(code.fmul, a, b))
        return result

    def unless_zero(value: Any, other: Any) -> Any:
        zero = code.vector(0.0)
        return code.select(code.fcmp_ordered("==", other, zero), zero, value)

    def unless_nan(value: Any, other: Any) -> Any:
        return code.select(code.fcmp_unordered("uno", value, value), other, value)

    def operation(words: Any) -> list[Any]:
        plain = total(words, False)
        if not (zero_absorbs and products):
            return plain
        # Absorbing changes only a sum that would be NaN, so the others need not pay for it.
        pairs = zip(plain[::2], plain[::-2], strict=True)
        has_nan = code.any([code.fcmp_unordered("uno", *each) for each in pairs])
        return code.unless(has_nan, plain, lambda: list(map(unless_nan, plain, total(words, True))))

    return code.each_operation(rows + (0 if sign else terms * words_each), operation)


def calls(code: _Step, function: Callable[..., Array], arguments: int) -> Any:
    """After the result, the row of each argument."""
    dtype, _, lanes = code.rows
    if not has_masks(function, dtype, arguments):  # Then words of 32 bits fill the vectors too.
        code.rows, code.vector = code.rows._replace(width=lanes), vector_type(dtype, lanes)

    def operation(words: Any) -> list[Any]:
        rows = (code.values(words, 1 + n) for n in range(arguments))
        return list(map(partial(translate, code, function, dtype), *rows))

    return code.each_operation(1 + arguments, operation)


def quotients(code: _Step, zero_absorbs: bool, is_by_input: bool) -> Any:
    """After the result, the rows of the numerator and of the divisor."""
    function = _absorbing_quotient if zero_absorbs else divided

    def operation(words: Any) -> list[Any]:
        a, b = code.values(words, 1), code.values(words, 2)

        def by_division() -> list[Any]:
            return list(map(partial(translate, code, function, code.rows.dtype), a, b))

        if not is_by_input:
            return by_division()
        # Division is the slowest step, and over half of the divisors are a correlation's diagonal.
        # Multiplying by that 1 flushes a subnormal number to zero, as dividing would.
        return code.unless(code.differs(b, 1.0), list(map(code.fmul, a, b)), by_division)

    return code.each_operation(3, operation)


def _absorbing_quotient(a: Array, b: Array) -> Array:
    return jnp.where(a == 0, a + a, divided(a, b))


def repeat(code: _Step) -> Any:
    """Go back by `count` words if any lane of a row is not zero."""
    back = code.at(code.start, code.neg(code.count), 4)
    return code.select(code.differs(code.values(code.words, 0), 0.0), back, code.at(code.words, 4))


def ask_for_huge_pages(code: _Step) -> Any:
    """For `count` such pages inside a result, as NumPy does: small ones take longer to fault in
    than to fill. Only the first group asks."""
    with code.if_then(code.test(code.first, "==", 0)):
        start, size = code.aligned(code.array(0), HUGE_PAGE), code.mul(code.count, I64(HUGE_PAGE))
        code.external("madvise", I32, start, size, I32(_MADV_HUGEPAGE))
    return code.at(code.words, 4)


def load_shared(code: _Step) -> Any:
    """The array that all members share, an unused word, and a row for each of `count` columns."""
    array, rows = code.array(0), code.at(code.words, 8)
    with code.counting(0, code.count) as column:
        code.write(rows, column, code.repeated(code.at(array, column, code.rows.dtype.itemsize)))
    return code.at(rows, code.count, 4)


def transfer(code: _Step, is_load: bool, tile: int, prefetches: bool, is_indexed: bool) -> Any:
    """Load or store an array `(members, count)`, by transposing square tiles.

    The words are the array, any array of each member's place in it, and a row for each column.
    Lanes past the batch repeat its last member, and the last tile overlaps the one before it.
    """
    (dtype, _, lanes), size, members = code.rows, code.count, code.get(code.job, Job, "members")
    array, rows = code.array(0), code.at(code.words, 8)
    last_member, last_tile = code.sub(members, I64(1)), code.sub(size, I64(tile))
    stop = lanes if is_load else code.least(code.sub(members, code.first), lanes)
    with code.counting(0, stop, tile) as lane:
        first, workspace = code.add(code.first, lane), code.at(code.workspace, lane, dtype.itemsize)
        own = [code.least(code.add(first, I64(n)), last_member) for n in range(tile)]
        if is_indexed:
            own = [code.word(code.array(1), member) for member in own]
        starts = [code.at(array, code.mul(member, size), dtype.itemsize) for member in own]
        with code.counting(0, size, tile) as column:
            column = code.least(column, last_tile)
            outside = [code.at(start, column, dtype.itemsize) for start in starts]
            words = code.at(rows, column, 4)
            if prefetches:  # as many bytes of the next group as this tile has
                ahead = code.add(
                    code.mul(code.add(first, I64(lanes)), size), code.mul(column, I64(tile))
                )
                for line in range(0, tile * tile * dtype.itemsize, CACHE_LINE):
                    address = code.at(code.at(array, ahead, dtype.itemsize), line)
                    code.external("llvm.prefetch.p0", VOID, address, I32(0), I32(2), I32(1))
            inside = [code.at(workspace, code.word(words, n)) for n in range(tile)]
            sources, targets = (outside, inside) if is_load else (inside, outside)
            vectors = _transposed(code, sources)
            for vector, target in zip(vectors, targets, strict=True):
                code.store(vector, target, align=1)
    return code.at(rows, size, 4)


def _transposed(code: _Step, addresses: list[Any]) -> list[Any]:
    """The columns of the square tile whose rows are at these addresses."""
    dtype, size, step = code.rows.dtype, len(addresses), 1
    # Shuffles across 16 bytes are slow, so pieces of that size are read straight into their places.
    piece = min(size, 16 // dtype.itemsize)
    vectors = []
    for n in range(size):
        skip, kind = (n - n % piece) * dtype.itemsize, vector_type(dtype, piece)
        parts = [code.read(code.at(each, skip), kind) for each in addresses[n % piece :: piece]]
        while len(parts) > 1:
            both = list(range(2 * parts[0].type.count))
            parts = [code.shuffled(parts[k], parts[k + 1], both) for k in range(0, len(parts), 2)]
        vectors += parts
    while step < piece:
        low = [n + (size - step) * bool(n & step) for n in range(size)]
        for n in (n for n in range(size) if not n & step):
            pair = vectors[n], vectors[n + step]
            vectors[n] = code.shuffled(*pair, low)
            vectors[n + step] = code.shuffled(*pair, [pick + step for pick in low])
        step *= 2
    return vectors
