"""Programs of scalar arithmetic: their derivatives, schedules and runners. It knows no graph."""

from jaxcomplete.compiler.chunks import ACCELERATOR, CPU, Kernel, Run, batch_shape, check_batch_size
from jaxcomplete.compiler.code_cache import bounded_jit
from jaxcomplete.compiler.derivative_rules import Rule, with_rule
from jaxcomplete.compiler.derivatives import linearize
from jaxcomplete.compiler.host import AnyArray, is_on_host, on_host, xp
from jaxcomplete.compiler.library_calls import LibraryCall
from jaxcomplete.compiler.mesh_axes import (
    as_varying,
    on_each_device,
    varying_axes,
    with_equal_ranks,
)
from jaxcomplete.compiler.primitive import map_lanes, pruned
from jaxcomplete.compiler.program import (
    GREATEST,
    LEAST,
    LOG,
    ONE,
    ZERO,
    Builder,
    Function,
    Program,
    ProgramTooLarge,
    Slot,
    as_mask,
    dependencies,
    extended,
)
from jaxcomplete.compiler.switch import by_platform, cache_key, expects_cpu, forced, setting
from jaxcomplete.compiler.table_calls import TableCall
from jaxcomplete.compiler.traces import Digest, cache_key_for, digest, largest_array, trace

__all__ = [
    "ACCELERATOR",
    "CPU",
    "GREATEST",
    "LEAST",
    "LOG",
    "ONE",
    "ZERO",
    "AnyArray",
    "Builder",
    "Digest",
    "Function",
    "Kernel",
    "LibraryCall",
    "Program",
    "ProgramTooLarge",
    "Rule",
    "Run",
    "Slot",
    "TableCall",
    "as_mask",
    "as_varying",
    "batch_shape",
    "bounded_jit",
    "by_platform",
    "cache_key",
    "cache_key_for",
    "check_batch_size",
    "dependencies",
    "digest",
    "expects_cpu",
    "extended",
    "forced",
    "is_on_host",
    "largest_array",
    "linearize",
    "map_lanes",
    "on_each_device",
    "on_host",
    "pruned",
    "setting",
    "trace",
    "varying_axes",
    "with_equal_ranks",
    "with_rule",
    "xp",
]
