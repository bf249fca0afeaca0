"""The structures of XLA's foreign function interface, as far as we read them.

They follow xla/ffi/api/c_api.h in `jax.ffi.include_dir()`. XLA only ever appends fields.
"""

from ctypes import Structure, c_int32, c_int64, c_void_p
from typing import Any

#: The oldest version that a JAX which we admit speaks.
VERSION = (0, 3)
METADATA_EXTENSION, NOT_FOUND, RESOURCE_EXHAUSTED = 1, 5, 8


def _structure(name: str, **fields: Any) -> Any:
    return type(name, (Structure,), {"_fields_": list(fields.items())})


def _sized(name: str, **fields: Any) -> Any:
    return _structure(name, struct_size=c_int64, extension_start=c_void_p, **fields)


Version = _sized("Api_Version", major_version=c_int32, minor_version=c_int32)
Metadata = _structure("Metadata", struct_size=c_int64, api_version=Version)
Extension = _structure("Extension_Base", struct_size=c_int64, type=c_int32, next=c_void_p)
MetadataExtension = _structure("Metadata_Extension", extension_base=Extension, metadata=c_void_p)
Buffer = _sized("Buffer", dtype=c_int32, data=c_void_p)
Args = _sized("Args", size=c_int64, types=c_void_p, args=c_void_p)
Rets = _sized("Rets", size=c_int64, types=c_void_p, rets=c_void_p)
Attrs = _sized("Attrs", size=c_int64, types=c_void_p, names=c_void_p, attrs=c_void_p)
CallFrame = _sized(
    "CallFrame",
    api=c_void_p,
    ctx=c_void_p,
    stage=c_int32,
    args=Args,
    rets=Rets,
    attrs=Attrs,
    future=c_void_p,
)
_FUNCTIONS = """
    Error_Create Error_GetMessage Error_Destroy Handler_Register Stream_Get Type_Register
    ExecutionContext_Get State_Set State_Get DeviceMemory_Allocate DeviceMemory_Free
    ThreadPool_Schedule ThreadPool_NumThreads Future_Create Future_SetAvailable
"""
Api = _sized(
    "Api", api_version=Version, internal_api=c_void_p, **dict.fromkeys(_FUNCTIONS.split(), c_void_p)
)
#: The one argument of each function of `Api` that we call.
ARGUMENTS = {
    name: _sized(f"{name}_Args", **fields)
    for name, fields in dict[str, dict[str, Any]](
        Error_Create={"message": c_void_p, "errc": c_int32},
        Error_Destroy={"error": c_void_p},
        ThreadPool_Schedule={"ctx": c_void_p, "task": c_void_p, "data": c_void_p},
        ThreadPool_NumThreads={"ctx": c_void_p, "num_threads": c_void_p},
        Future_Create={"future": c_void_p},
        Future_SetAvailable={"future": c_void_p},
    ).items()
}
