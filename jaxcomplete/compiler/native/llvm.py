"""Writing functions for LLVM, and compiling them for this processor."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from llvmlite import binding, ir

POINTER, BYTE, I32, I64 = ir.PointerType(), ir.IntType(8), ir.IntType(32), ir.IntType(64)
NULL, VOID = ir.Constant(POINTER, None), ir.VoidType()
_FIELD_TYPES = {ctypes.c_int32: I32, ctypes.c_int64: I64, ctypes.c_void_p: POINTER}


class Code(ir.IRBuilder):
    """The body of one new function. Integers may stand for constants of 64 bits."""

    def __init__(self, module: ir.Module, name: str, result: Any, *arguments: Any) -> None:
        function = ir.Function(module, ir.FunctionType(result, arguments), name)
        super().__init__(function.append_basic_block())
        self.arguments = function.args

    def at(self, base: Any, offset: Any, step: int = 1) -> Any:
        """The address `offset * step` bytes after `base`."""
        return self.gep(base, [_number(offset)], source_etype=ir.ArrayType(BYTE, step))

    def aligned(self, address: Any, size: int) -> Any:
        """The next multiple of a power of two."""
        return self.at(address, self.and_(self.neg(self.ptrtoint(address, I64)), I64(size - 1)))

    def read(self, address: Any, kind: Any) -> Any:
        return self.load(address, typ=kind, align=1)

    def field(self, base: Any, structure: Any, name: str) -> Any:
        return self.at(base, getattr(structure, name).offset)

    def get(self, base: Any, structure: Any, name: str) -> Any:
        kind = _FIELD_TYPES[dict(structure._fields_)[name]]
        return self.read(self.field(base, structure, name), kind)

    def put(self, base: Any, structure: Any, **fields: Any) -> None:
        for name, value in fields.items():
            kind = _FIELD_TYPES[dict(structure._fields_)[name]]
            self.store(_number(value, kind), self.field(base, structure, name))

    def test(self, a: Any, relation: str, b: Any) -> Any:
        return self.icmp_signed(relation, a, _number(b, a.type))

    def least(self, a: Any, b: Any) -> Any:
        return self.select(self.test(a, "<", b), a, _number(b))

    def external(self, name: str, result: Any, *arguments: Any) -> Any:
        """Call a function of the C library, or one of LLVM's own."""
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(result, [a.type for a in arguments]), name)
        return self.call(self.module.globals[name], arguments)

    def indirect(self, address: Any, *arguments: Any) -> Any:
        """Call the function, at an address in memory, that returns a pointer."""
        signature = ir.FunctionType(POINTER, [each.type for each in arguments])
        return self.call(self.read(address, signature.as_pointer()), arguments)

    @contextmanager
    def repeating(self, start: Any) -> Iterator[tuple[Any, Any]]:
        """A loop's variable, and `again(test, its next value)`, which must end the loop's body."""
        before, body, after = self.block, self.append_basic_block(), self.append_basic_block()
        self.branch(body)
        self.position_at_end(body)
        variable = self.phi(start.type)
        variable.add_incoming(start, before)

        def again(test: Any, following: Any) -> None:
            variable.add_incoming(following, self.block)
            self.cbranch(test, body, after)

        yield variable, again
        self.position_at_end(after)

    @contextmanager
    def counting(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        """A loop over a range that is not empty."""
        with self.repeating(_number(start)) as (number, again):
            yield number
            following = self.add(number, I64(step))
            again(self.test(following, "<", stop), following)


def _number(value: Any, kind: Any = I64) -> Any:
    return kind(value) if isinstance(value, int) else value


@cache
def _features() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.get_host_cpu_features()


def host_vector_bytes() -> int:
    return 64 if _features().get("avx512f") else 32 if _features().get("avx") else 16


def compiled(texts: dict[str, str]) -> dict[str, int]:
    """The addresses of functions, from a module for each name.

    The code is never freed, since one of XLA's threads may still be in it as the process ends.
    """
    features, module = _features().flatten(), binding.parse_assembly("")
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=binding.get_host_cpu_name(), features=features, opt=1, jit=True
    )
    for text in texts.values():
        module.link_in(binding.parse_assembly(text))
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    addresses = {name: engine.get_function_address(name) for name in texts}
    engine.detach()
    return addresses
