"""Programs of scalar arithmetic: their derivatives, schedules and runners. It knows no graph."""

from jaxcomplete.compiler.chunks import ACCELERATOR, CPU, Kernel, Run, batch_shape, check_batch_size
from jaxcomplete.compiler.derivatives import linearize, transpose
from jaxcomplete.compiler.library_calls import LibraryCall, TableCall
from jaxcomplete.compiler.primitive import map_lanes, with_rule
from jaxcomplete.compiler.program import (
    GREATEST,
    LEAST,
    LOG,
    ONE,
    SUM,
    ZERO,
    Builder,
    Function,
    Program,
    ProgramTooLarge,
    Slot,
    as_mask,
    dependencies,
    differentiable,
    extended,
    live_slots,
)
