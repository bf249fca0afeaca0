"""Programs of scalar arithmetic: their derivatives, schedules and runners. It knows no graph."""

from jaxcomplete.compiler import machine
from jaxcomplete.compiler.chunks import ACCELERATOR, CPU, Kernel, batch_shape
from jaxcomplete.compiler.derivative_rules import Rule, with_rule
from jaxcomplete.compiler.mesh_axes import as_varying, on_each_device, varying_axes
from jaxcomplete.compiler.primitive import map_lanes
from jaxcomplete.compiler.program import (
    ONE,
    ZERO,
    Builder,
    Function,
    Program,
    ProgramTooLarge,
    Slot,
)
from jaxcomplete.compiler.scheduler import schedule

__all__ = [
    "ACCELERATOR",
    "CPU",
    "ONE",
    "ZERO",
    "Builder",
    "Function",
    "Kernel",
    "Program",
    "ProgramTooLarge",
    "Rule",
    "Slot",
    "as_varying",
    "batch_shape",
    "machine",
    "map_lanes",
    "on_each_device",
    "schedule",
    "varying_axes",
    "with_rule",
]
