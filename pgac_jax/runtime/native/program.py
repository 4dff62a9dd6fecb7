"""A whole function as machine code: `translate` writes it, `assemble` compiles it, and `Executable` runs it.

The function's first argument is a number, such as a trial's, and the others are the same for all numbers. Its
results come back with one row for each number.
"""

import ctypes
import ctypes.util
import functools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..machine import aligned
from .arrays import Stored, Unrolled, loaded
from .code import Code, Region, Unsupported, needed
from .scalars import constant, convert, emit_here, from_lanes
from .translation import PARAMETERS, Translation, dtype_of, on_host

_WORD = np.dtype(np.uint32)
# How to count subnormal numbers as zero, as XLA does, and how to put the processor's mode back
_FLUSHING = {
    "x86_64": (
        "declare void @llvm.x86.sse.stmxcsr(i8*)\ndeclare void @llvm.x86.sse.ldmxcsr(i8*)",
        "%mode = alloca i32\n%bytes = bitcast i32* %mode to i8*\ncall void @llvm.x86.sse.stmxcsr(i8* %bytes)\n"
        "%old = load i32, i32* %mode\n%new = or i32 %old, 32832\nstore i32 %new, i32* %mode\n"
        "call void @llvm.x86.sse.ldmxcsr(i8* %bytes)",
        "store i32 %old, i32* %mode\ncall void @llvm.x86.sse.ldmxcsr(i8* %bytes)",
    ),
    "aarch64": (
        "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
        "%old = call i64 @llvm.aarch64.get.fpcr()\n%new = or i64 %old, 16777216\n"
        "call void @llvm.aarch64.set.fpcr(i64 %new)",
        "call void @llvm.aarch64.set.fpcr(i64 %old)",
    ),
}
_ENTRY = """
define void @run({parameters}, i32 %first, i32 %count) nounwind {{
entry:
{flush}
br label %loop
loop:
%k = phi i32 [0, %entry], [%next, %loop]
%at = phi i8* [%results, %entry], [%later, %loop]
%lanes = mul i32 %k, {width}
%number = add i32 %first, %lanes
call void @vector(i8* %shared, i8* %tables, i8* %scratch, i8* %at, i8* %stop, i32 %number)
%later = getelementptr i8, i8* %at, i64 {stride}
%next = add i32 %k, 1
%more = icmp ult i32 %next, %count
br i1 %more, label %loop, label %done
done:
{restore}
ret void
}}
"""


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def family(self) -> str:
        return self.triple.partition("-")[0].replace("arm64", "aarch64")

    def width(self, itemsize: int) -> int:
        """The numbers of that size in one register, or in two where registers are short."""
        return (64 if "+avx512f" in self.features.split(",") else 32) // itemsize


class Interface(NamedTuple):
    """What a caller must know of the code."""

    width: int
    arguments: np.dtype  # records, with a field for each argument
    results: np.dtype  # and with one for each result of a vector; the first is for `target.defer`
    tables: bytes
    scratch: int
    library: dict[str, int]  # where the tables need the address of each function of the C library


@functools.cache
def llvm() -> Any:
    try:
        import llvmlite.binding as binding

        binding.initialize_all_targets()
        binding.initialize_all_asmprinters()
        binding.check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsupported(f"anything on this machine, where LLVM does not load ({error})") from None
    return binding


@functools.cache
def host() -> Processor:
    binding = llvm()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # the name then implies them
        features = ""
    found = Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)
    # Without SSE 4.1, and on Windows, LLVM calls helpers of its own that nothing here would link.
    if os.name != "posix" or not (found.family == "aarch64" or (found.family == "x86_64" and "+sse4.1" in features)):
        raise Unsupported(f"for {found.triple}")
    return found


def describe_host() -> str:
    return repr((llvm().llvm_version_info, host()))


def translate(closed: Any, processor: Processor) -> tuple[str, Interface]:
    """The module in LLVM's language. It raises `Unsupported` on what it cannot compile."""
    floats = [dtype_of(aval) for aval in closed.out_avals if dtype_of(aval).kind == "f"]
    code = Code(width := processor.width(max((each.itemsize for each in floats), default=8)))
    with np.errstate(all="ignore"):
        translation, main = Translation(code, closed), code.region
        first = emit_here(code, "add i32 %first, 0", _WORD, False)
        numbers = first + from_lanes([constant(code, lane, _WORD) for lane in range(width)])
        number, *others = closed.in_avals
        arguments = [Stored(code, aval.shape, dtype_of(aval), False, "shared") for aval in others]
        own = Unrolled(code, (), number.dtype, [convert(numbers, number.dtype)])
        found = translation.run(closed, [own, *map(loaded, arguments)])
        results = [translation.deferred, *(Stored(code, x.shape, x.dtype, True, "results").fill(x.at) for x in found)]

    live, stride = needed([each.stores for each in results]), code.allocate("results", 0)

    def function(head: str, region: Region) -> str:
        lines = "\n".join(text for node, text in region.lines if node in live)
        # Without a frame pointer, LLVM would spill vectors across cache lines.
        return f'define internal void {head} noinline nounwind "frame-pointer"="all" {{\n{lines}\nret void\n}}'

    declarations, flush, restore = _FLUSHING[processor.family]
    parts = [declarations, *code.declarations, function(f"@vector({PARAMETERS}, i32 %first)", main)]
    parts += [function(f"{name}({PARAMETERS})", region) for name, region, *_ in translation.functions.values()]
    parts.append(_ENTRY.format(parameters=PARAMETERS, flush=flush, restore=restore, width=width, stride=stride))
    tables = bytearray(code.sizes["tables"])
    for offset, content in code.tables:
        tables[offset : offset + len(content)] = content
    library = {name: address.offset for name, address in code.library.items()}
    records = _record(arguments, (), code.sizes["shared"]), _record(results, (width,), stride)
    return "\n".join(parts), Interface(width, *records, bytes(tables), code.sizes["scratch"], library)


def _record(arrays: list[Stored], lanes: tuple[int, ...], size: int) -> np.dtype:
    formats, offsets = [(x.dtype, x.shape + lanes) for x in arrays], [x.offset for x in arrays]
    return np.dtype(
        {"names": list(map(str, range(len(arrays)))), "formats": formats, "offsets": offsets, "itemsize": size}
    )


def _machine(processor: Processor) -> Any:
    target = llvm().Target.from_triple(processor.triple)
    return target.create_target_machine(
        processor.name, processor.features, opt=1, reloc="pic", codemodel="small", jit=True
    )


def assemble(text: str, processor: Processor) -> bytes:
    """An object file. LLVM's optimising passes would find little that `translate` has not done."""
    with llvm().parse_assembly(text, llvm().create_context()) as module, _machine(processor) as machine:
        module.triple, module.data_layout = processor.triple, str(machine.target_data)
        module.verify()
        return machine.emit_object(module)


@functools.cache
def _c_library() -> ctypes.CDLL:
    loaded = ctypes.CDLL(None)
    return loaded if hasattr(loaded, "lgamma") else ctypes.CDLL(ctypes.util.find_library("m"))


class Executable:
    """Machine code for this processor, loaded. Any number of threads may call it at once."""

    def __init__(self, machine_code: bytes, interface: Interface) -> None:
        binding, self.interface = llvm(), interface
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(host()), use_lmm=True)
        self._engine.add_object_file(binding.ObjectFileRef.from_data(machine_code))
        self._engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5, ctypes.c_uint32, ctypes.c_uint32)
        self._run, self._tables = signature(self._engine.get_function_address("run")), aligned(len(interface.tables))
        self._tables[:] = np.frombuffer(interface.tables, np.uint8)
        for name, offset in interface.library.items():
            address = ctypes.cast(_c_library()[name], ctypes.c_void_p).value or 0
            self._tables[offset : offset + 8].view(np.uint64)[0] = address

    def pack(self, arguments: Sequence[Any]) -> np.ndarray:
        """The arguments that all numbers share, as a call takes them."""
        packed = aligned(self.interface.arguments.itemsize)
        for k, argument in enumerate(arguments):
            np.ndarray((), self.interface.arguments, packed)[str(k)] = on_host(argument)
        return packed

    def __call__(self, first: int, count: int, packed: np.ndarray, stop: np.ndarray) -> list[np.ndarray]:
        """The results for `count` numbers from `first` on, after a flag for those that were deferred.

        Another thread may set the first byte of `stop`. The call then returns at once, with results that mean nothing.
        """
        record, vectors = self.interface.results, max(1, -(-count // self.interface.width))
        memory = packed, self._tables, aligned(self.interface.scratch), aligned(vectors * record.itemsize), stop
        self._run(*(each.ctypes.data for each in memory), first, vectors)
        fields = (np.moveaxis(memory[3].view(record)[name], -1, 1) for name in record.names or ())
        return [field.reshape(vectors * self.interface.width, *field.shape[2:])[:count] for field in fields]
