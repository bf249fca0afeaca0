"""The one function that XLA calls. It runs a table of steps over a batch, on XLA's own threads.

The table is the call's first operand, and so is freed with the executable. It names the code of its
steps by digests, which mean the same in every process. The last result is scratch.

No thread ever waits. Each takes shares of the batch while any is left, and the one that finishes
the last tells XLA. A helper that starts after that touches only the job, which the last one frees.
"""

import ctypes
import hashlib
from collections.abc import Iterable
from ctypes import Structure, c_int64, c_void_p
from functools import cache
from threading import Lock
from typing import Any

import jax
from llvmlite import binding, ir

from jaxcomplete.compiler.native import xla_ffi as xla
from jaxcomplete.compiler.native.llvm import BYTE, I32, I64, NULL, POINTER, VOID, Code, compiled

MOST_KINDS, MOST_ARRAYS, CACHE_LINE = 256, 64, 64
#: What a step's function is called, until it has its digest.
STEP = "step.to.be.named"
#: A hash table of (digest, address), with linear probing. Entries are only ever added.
_PLACES = 1 << 13
_steps = ((c_int64 * 2) * _PLACES)()
_digests: set[int] = set()
_REGISTRY = "jaxcomplete_steps"
_lock = Lock()


class Header(Structure):
    """The start of a table. The digests of its kinds of step follow, and then the steps.

    A step is the number of its kind, and then whatever its code reads, in words of 32 bits. The
    code is called with the step's address, the workspace, the job and a group's first member. It
    returns the address of the next step. A negative kind ends the table.
    """

    _fields_ = [
        (name, c_int64) for name in ("members", "lanes", "share", "workers", "workspace", "kinds")
    ]


class Job(Structure):
    _fields_ = [
        *Header._fields_,
        *((name, c_int64) for name in ("taken", "done", "arrived", "left")),
        *((name, c_void_p) for name in ("api", "future", "first_step", "scratch")),
        ("steps", c_void_p * MOST_KINDS),
        ("arrays", c_void_p * MOST_ARRAYS),
    ]


def digest_of(text: str) -> int:
    """A positive number of 63 bits."""
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) >> 1 | 1 << 62


def register(texts: Iterable[str]) -> str:
    """Compile those steps that are new, and give the name by which XLA knows the handler."""
    with _lock:
        new = {key: text for text in texts if (key := digest_of(text)) not in _digests}
        if len(_digests) + len(new) >= _PLACES:
            raise RuntimeError(f"a process can hold only {_PLACES - 1:,} kinds of operation")
        named = {f"s{key}": text.replace(STEP, f"s{key}") for key, text in new.items()}
        for key, address in zip(new, compiled(named).values() if new else (), strict=True):
            place = key % _PLACES
            while _steps[place][0]:
                place = (place + 1) % _PLACES
            _steps[place][1], _steps[place][0] = address, key  # The address goes in first.
            _digests.add(key)
        return _target()


@cache
def _target() -> str:
    module = ir.Module()
    _write_handler(module, _write_worker(module))
    text = str(module)
    name = f"jaxcomplete_{digest_of(text):x}"
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_steps))  # Work may be in flight at exit.
    binding.add_symbol(_REGISTRY, ctypes.addressof(_steps))
    (address,) = compiled({"handler": text}).values()
    handler = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address))
    jax.ffi.register_ffi_target(name, handler, platform="cpu")
    return name


def _call_xla(code: Code, api: Any, name: str, **fields: Any) -> tuple[Any, Any]:
    """Its error or null, and its argument, which holds any results."""
    structure = xla.ARGUMENTS[name]
    with code.goto_entry_block():
        argument = code.alloca(I64, ctypes.sizeof(structure) // 8)
    argument.type = POINTER
    code.put(argument, structure, struct_size=ctypes.sizeof(structure), extension_start=NULL)
    code.put(argument, structure, **fields)
    return code.indirect(code.field(api, xla.Api, name), argument), argument


def _refuse_if(code: Code, test: Any, api: Any, status: int, message: str, job: Any) -> None:
    data = ir.ArrayType(BYTE, len(message) + 1)(bytearray(message.encode() + b"\0"))
    text = ir.GlobalVariable(code.module, data.type, f"message{status}")
    text.initializer, text.linkage = data, "private"
    with code.if_then(test, likely=False):
        code.external("free", VOID, job)
        code.ret(_call_xla(code, api, "Error_Create", message=text, errc=status)[0])


def _write_worker(module: ir.Module) -> Any:
    code = Code(module, "worker", VOID, POINTER)
    (job,) = code.arguments

    def add(name: str, amount: Any) -> Any:
        return code.atomic_rmw("add", code.field(job, Job, name), amount, "acq_rel")

    names = "members", "lanes", "share", "workspace", "first_step", "scratch", "future"
    members, lanes, share, size, first_step, scratch, future = (
        code.get(job, Job, name) for name in names
    )
    workspace = code.at(scratch, code.mul(add("arrived", I64(1)), size))
    with code.repeating(add("taken", share)) as (start, take_again):
        with code.if_then(has_work := code.test(start, "<", members)):
            stop = code.least(code.add(start, share), members)
            with code.repeating(start) as (first, next_group):
                with code.repeating(first_step) as (step, next_step):
                    function = code.at(code.field(job, Job, "steps"), code.read(step, I32), 8)
                    step = code.indirect(function, step, workspace, job, first)
                    next_step(code.test(code.read(step, I32), ">=", 0), step)
                first = code.add(first, lanes)
                next_group(code.test(first, "<", stop), first)
            own = code.sub(stop, start)
            is_last = code.test(code.add(add("done", own), own), "==", members)
            with code.if_then(code.and_(is_last, code.test(future, "!=", NULL))):
                _call_xla(code, code.get(job, Job, "api"), "Future_SetAvailable", future=future)
        take_again(has_work, add("taken", share))
    workers = code.get(job, Job, "workers")
    with code.if_then(code.test(code.add(add("left", I64(1)), I64(1)), "==", workers)):
        code.external("free", VOID, job)
    code.ret_void()
    return code.function


def _write_handler(module: ir.Module, worker: Any) -> None:
    code = Code(module, "handler", POINTER, POINTER)
    (frame,) = code.arguments
    _describe_if_asked(code, frame)
    api, context = (code.get(frame, xla.CallFrame, name) for name in ("api", "ctx"))
    job = code.external("malloc", POINTER, I64(ctypes.sizeof(Job)))
    no_room = code.test(job, "==", NULL)
    _refuse_if(code, no_room, api, xla.RESOURCE_EXHAUSTED, "jaxcomplete is out of memory", job)
    table, scratch = _copy_addresses(code, frame, code.field(job, Job, "arrays"))
    code.put(job, Job, **{name: code.get(table, Header, name) for name, *_ in Header._fields_})
    digests, kinds = code.at(table, ctypes.sizeof(Header)), code.get(job, Job, "kinds")
    with code.counting(0, kinds) as kind:
        address = _look_up(code, code.read(code.at(digests, kind, 8), I64), api, job)
        code.store(address, code.at(code.field(job, Job, "steps"), kind, 8))
    scratch = code.aligned(scratch, CACHE_LINE)
    code.put(job, Job, taken=0, done=0, arrived=0, left=0, api=api, future=NULL)
    code.put(job, Job, first_step=code.at(digests, kinds, 8), scratch=scratch)
    with code.if_then(code.test(code.get(job, Job, "workers"), ">", 1)):
        _call_helpers(code, frame, api, context, job, worker)
    code.call(worker, [job])
    code.ret(NULL)


def _describe_if_asked(code: Code, frame: Any) -> None:
    extension = code.get(frame, xla.CallFrame, "extension_start")
    with code.if_then(code.test(extension, "!=", NULL)):
        kind = code.get(extension, xla.Extension, "type")
        with code.if_then(code.test(kind, "==", xla.METADATA_EXTENSION)):
            metadata = code.get(extension, xla.MetadataExtension, "metadata")
            version, (major, minor) = code.field(metadata, xla.Metadata, "api_version"), xla.VERSION
            code.put(version, xla.Version, major_version=major, minor_version=minor)
            code.ret(NULL)


def _copy_addresses(code: Code, frame: Any, arrays: Any) -> tuple[Any, Any]:
    """List the data of all operands and results, and give the first and the last."""
    end = arrays
    for structure, name in (xla.Args, "args"), (xla.Rets, "rets"):
        side = code.field(frame, xla.CallFrame, name)
        count, buffers = code.get(side, structure, "size"), code.get(side, structure, name)
        with code.counting(0, count) as n:
            buffer = code.read(code.at(buffers, n, 8), POINTER)
            code.store(code.get(buffer, xla.Buffer, "data"), code.at(end, n, 8))
        end = code.at(end, count, 8)
    return code.read(arrays, POINTER), code.read(code.at(end, -8), POINTER)


def _look_up(code: Code, digest: Any, api: Any, job: Any) -> Any:
    registry = ir.GlobalVariable(code.module, BYTE, _REGISTRY)
    with code.repeating(digest) as (place, again):
        entry = code.at(registry, code.and_(place, I64(_PLACES - 1)), 16)
        found = code.read(entry, I64)
        message = "this process lacks jaxcomplete's code for the function; compile it here"
        _refuse_if(code, code.test(found, "==", 0), api, xla.NOT_FOUND, message, job)
        again(code.test(found, "!=", digest), code.add(place, I64(1)))
    return code.read(code.at(entry, 8), POINTER)


def _call_helpers(code: Code, frame: Any, api: Any, context: Any, job: Any, worker: Any) -> None:
    """Leave the job with as many workers as XLA's pool allows, and start all but this one."""
    most, threads = code.get(job, Job, "workers"), code.field(job, Job, "workers")
    code.store(I64(1), threads)
    error, _ = _call_xla(code, api, "ThreadPool_NumThreads", ctx=context, num_threads=threads)
    with code.if_then(code.test(error, "!=", NULL)):  # There is no pool.
        _call_xla(code, api, "Error_Destroy", error=error)
    workers = code.least(code.read(threads, I64), most)
    code.store(workers, threads)
    with code.if_then(code.test(workers, ">", 1)):
        _, created = _call_xla(code, api, "Future_Create")
        future = code.get(created, xla.ARGUMENTS["Future_Create"], "future")
        code.put(job, Job, future=future)
        code.put(frame, xla.CallFrame, future=future)
        with code.counting(1, workers):
            _call_xla(code, api, "ThreadPool_Schedule", ctx=context, task=worker, data=job)
