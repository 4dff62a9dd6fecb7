"""Arithmetic on scalars. A scalar is a constant, one number for all lanes, or `wide`: a vector with one for each.

Operations on constants are done here, and so are those with a neutral operand. LLVM leaves the result of a division
by zero, a long shift or the cast of NaN open; these give what XLA gives.
"""

import functools
import math
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .code import Code, Node, Region, Unsupported

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
_EVERYWHERE = Region(None)
_TYPES = {np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)}
_TYPES |= {BOOL: "i1", np.dtype(np.float32): "float", np.dtype(np.float64): "double"}

# NumPy's function, and LLVM's instruction for floats, signed and unsigned integers
_INSTRUCTIONS = {
    "add": (np.add, "fadd contract", "add", "add"),
    "sub": (np.subtract, "fsub contract", "sub", "sub"),
    "mul": (np.multiply, "fmul contract", "mul", "mul"),
    "div": (lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b, "fdiv", "sdiv", "udiv"),
    "rem": (np.fmod, "", "srem", "urem"),
    "and": (np.bitwise_and, "", "and", "and"),
    "or": (np.bitwise_or, "", "or", "or"),
    "xor": (np.bitwise_xor, "", "xor", "xor"),
    "shl": (np.left_shift, "", "shl", "shl"),
    "shr": (np.right_shift, "", "ashr", "lshr"),
    "eq": (np.equal, "fcmp oeq", "icmp eq", "icmp eq"),
    "ne": (np.not_equal, "fcmp une", "icmp ne", "icmp ne"),
    "lt": (np.less, "fcmp olt", "icmp slt", "icmp ult"),
    "le": (np.less_equal, "fcmp ole", "icmp sle", "icmp ule"),
}
_COLUMNS = {"f": 1, "i": 2, "u": 3, "b": 3}
_COMMUTING = {"add", "mul", "and", "or", "xor", "eq", "ne"}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0, "xor": 0, "shl": 0, "shr": 0}


def type_of(dtype: np.dtype, lanes: int = 0) -> str:
    if dtype not in _TYPES:
        raise Unsupported(f"numbers of type {dtype}")
    return f"<{lanes} x {_TYPES[dtype]}>" if lanes else _TYPES[dtype]


def _operator(name: str, swapped: bool = False) -> Any:
    return lambda a, b: binary(name, a.like(b), a) if swapped else binary(name, a, a.like(b))


class Scalar(Node):
    """With Python's operators, so that one expression serves for scalars and for plain integers. `==` is identity."""

    __slots__ = ("code", "name", "dtype", "wide", "region", "number", "type")
    __array_ufunc__ = None

    def __init__(self, code: Code, dtype: np.dtype, wide: bool, region: Region, *needs: Node) -> None:
        self.code, self.dtype, self.wide, self.region, self.needs = code, dtype, wide, region, [region, *needs]
        self.name, self.type = f"%v{next(code.numbers)}", type_of(dtype, wide * code.width)
        self.number: Any = None  # of a constant

    def like(self, other: Any) -> "Scalar":
        return other if isinstance(other, Scalar) else constant(self.code, other, self.dtype)

    __add__, __sub__, __mul__, __truediv__, __mod__ = map(_operator, ("add", "sub", "mul", "div", "rem"))
    __and__, __or__, __xor__, __lshift__, __rshift__ = map(_operator, ("and", "or", "xor", "shl", "shr"))
    __lt__, __le__, __gt__, __ge__ = _operator("lt"), _operator("le"), _operator("lt", True), _operator("le", True)
    __rsub__, __rtruediv__ = _operator("sub", True), _operator("div", True)
    __radd__, __rmul__, __rand__, __ror__, __floordiv__ = __add__, __mul__, __and__, __or__, __truediv__
    equals, differs = _operator("eq"), _operator("ne")

    def __invert__(self) -> "Scalar":
        return self ^ ~self.dtype.type(0)

    def __neg__(self) -> "Scalar":
        if self.number is not None:
            return self.like(-self.number)
        return emit(f"fneg {self}", self.dtype, self.wide, self) if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Scalar":
        return intrinsic("fabs", np.abs, self) if self.dtype.kind == "f" else maximum(self, -self)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


def constant(code: Code, number: Any, dtype: np.dtype) -> Scalar:
    number = dtype.type(number)
    if (key := (dtype, number.tobytes())) not in code.constants:
        found = code.constants[key] = Scalar(code, dtype, False, _EVERYWHERE)
        found.number = number
        if dtype.kind == "f":
            found.name = "0x" + struct.pack(">d", number).hex()
        else:
            found.name = str(number).lower() if dtype == BOOL else str(number.view(f"i{dtype.itemsize}"))
    return code.constants[key]


def emit(text: str, dtype: np.dtype, wide: bool, *operands: Scalar) -> Scalar:
    """The result of a pure instruction. It stands in the outermost region that has its operands, and only once."""
    code = operands[0].code
    region = code.region.floor
    for operand in operands:
        if operand.region.depth > region.depth:
            region = operand.region
    if (found := region.find(text)) is None:
        found = region.known[text] = Scalar(code, dtype, wide, region, *operands)
        region.lines.append((found, f"{found.name} = {text}"))
    return found


def emit_here(code: Code, text: str, dtype: np.dtype, wide: bool, *needs: Node) -> Scalar:
    """The result of an instruction that must stay in its place, as a load must."""
    found = Scalar(code, dtype, wide, code.region, *needs)
    code.write(found, f"{found.name} = {text}")
    return found


def widened(a: Scalar, wide: bool = True) -> Scalar:
    """The same number in every lane."""
    if a.wide or not wide:
        return a
    code, vector = a.code, type_of(a.dtype, a.code.width)
    if a.number is None:
        first = emit(f"insertelement {vector} undef, {a}, i32 0", a.dtype, True, a)
        lanes = f"<{code.width} x i32> zeroinitializer"
        return emit(f"shufflevector {first}, {vector} undef, {lanes}", a.dtype, True, first)
    if (key := (a, code.width)) not in code.constants:
        found = code.constants[key] = Scalar(code, a.dtype, True, _EVERYWHERE)
        found.name = f"<{', '.join([str(a)] * code.width)}>"
    return code.constants[key]


def lane_of(a: Scalar, lane: int) -> Scalar:
    return emit(f"extractelement {a}, i32 {lane}", a.dtype, False, a) if a.wide else a


def from_lanes(lanes: list[Scalar]) -> Scalar:
    vector = widened(lanes[0].like(0))
    for number, lane in enumerate(lanes):
        vector = emit(f"insertelement {vector}, {lane}, i32 {number}", lane.dtype, True, vector, lane)
    return vector


def side_by_side(function: Callable[..., Sequence[Scalar]], *columns: list[Scalar]) -> list[list[Scalar]]:
    """`function` of each row, computed in one long vector. Narrow numbers then fill the registers."""
    code, rows = columns[0][0].code, len(columns[0])
    width, lanes = code.width, [[lane_of(a, k) for a in column for k in range(code.width)] for column in columns]
    code.width <<= (rows - 1).bit_length()  # LLVM would pass any other length from block to block lane by lane
    found = function(*(each[0] if len(set(each)) == 1 else from_lanes(each) for each in lanes))
    found, code.width = list(map(widened, found)), width
    picks = [", ".join(f"i32 {row * width + k}" for k in range(width)) for row in range(rows)]
    return [
        [emit(f"shufflevector {x}, {x}, <{width} x i32> <{pick}>", x.dtype, True, x) for pick in picks] for x in found
    ]


def any_lane(flag: Scalar) -> Scalar:
    if not flag.wide:
        return flag
    bits = emit(f"bitcast {flag} to i{flag.code.width}", BOOL, False, flag)
    return emit(f"icmp ne i{flag.code.width} {bits.name}, 0", BOOL, False, bits)


def flushed(number: Any) -> Any:
    """As in XLA, a subnormal number counts as zero in arithmetic."""
    return number * 0 if number.dtype.kind == "f" and abs(number) < np.finfo(number.dtype).tiny else number


def binary(name: str, a: Scalar, b: Scalar) -> Scalar:
    """LLVM's own operation. An integer divisor must not be zero, and a shift must be short."""
    row, kind = _INSTRUCTIONS[name], a.dtype.kind
    dtype = BOOL if "cmp" in row[2] else a.dtype
    if a.number is not None and b.number is not None:
        return constant(a.code, flushed(row[0](flushed(a.number), flushed(b.number))), dtype)
    if name in _COMMUTING and b.number is None and (a.number is not None or b.name < a.name):
        a, b = b, a
    if b.number is not None:
        if kind == "b" and name in ("and", "or"):
            return a if b.number == (name == "and") else b
        if name in _NEUTRAL and b.number == _NEUTRAL[name]:
            return a
        if name == "div" and kind == "f" and math.frexp(b.number)[0] == 0.5 and 2**-100 < b.number < 2**100:
            return a * (1 / b.number)
    a, b = widened(a, b.wide), widened(b, a.wide)
    return emit(f"{row[_COLUMNS[kind]]} {a}, {b.name}", dtype, a.wide, a, b)


def select(flag: Any, a: Scalar, b: Any) -> Scalar:
    """`a` where the flag is set, and `b` elsewhere. The flag may be a plain bool."""
    b, known = a.like(b), flag.number if isinstance(flag, Scalar) else flag
    if known is not None or a is b:
        return a if known else b
    wide = flag.wide or a.wide or b.wide
    flag, a, b = widened(flag, wide), widened(a, wide), widened(b, wide)
    return emit(f"select {flag}, {a}, {b}", a.dtype, wide, flag, a, b)


def _extreme(greater: bool, a: Scalar, b: Any) -> Scalar:
    """NaN wins."""
    b = a.like(b)
    a, b = (a, b) if b.number is None else (b, a)
    a = a if a.number is None else a.like(flushed(a.number))
    b = b if b.number is None else b.like(flushed(b.number))
    found = select(a > b if greater else a < b, a, b)
    return select(a.differs(a), a, found) if a.dtype.kind == "f" else found


maximum, minimum = functools.partial(_extreme, True), functools.partial(_extreme, False)


def intrinsic(name: str, fold: Any, a: Scalar, dtype: np.dtype | None = None) -> Scalar:
    """One of LLVM's functions of one scalar. `fold` gives it for a constant."""
    if a.number is not None and fold:
        return constant(a.code, fold(a.number), dtype or a.dtype)
    types = [dtype, a.dtype] if dtype else [a.dtype]
    suffix = "".join(f".{f'v{a.code.width}' * a.wide}{'if'[each.kind == 'f']}{8 * each.itemsize}" for each in types)
    head = f"{type_of(types[0], a.wide * a.code.width)} @llvm.{name}{suffix}"
    a.code.declarations[f"declare {head}({a.type})"] = None
    return emit(f"call {head}({a})", types[0], a.wide, a)


def convert(a: Scalar, dtype: np.dtype) -> Scalar:
    old, new = a.dtype, np.dtype(dtype)
    if old == new:
        return a
    if new == BOOL:
        return a.differs(0)
    if old.kind == "f" and new.kind != "f":  # NaN gives 0, and the range's ends stand for what lies beyond
        return intrinsic("fptosi.sat" if new.kind == "i" else "fptoui.sat", None, a, new)
    if a.number is not None:
        return constant(a.code, flushed(flushed(a.number).astype(new)), new)
    if old == BOOL and new.kind == "f":
        return select(a, constant(a.code, 1, new), 0)
    if new.kind == "f":
        cast = {"i": "sitofp", "u": "uitofp", "f": "fpext" if new.itemsize > old.itemsize else "fptrunc"}[old.kind]
    elif new.itemsize == old.itemsize and old != BOOL:
        cast = "bitcast"
    else:
        cast = "trunc" if new.itemsize < old.itemsize else "sext" if old.kind == "i" else "zext"
    return emit(f"{cast} {a} to {type_of(new, a.wide * a.code.width)}", new, a.wide, a)


def bitcast(a: Scalar, dtype: Any) -> Scalar:
    """The same bits, as another type of that size. A plain letter, such as "u", names its kind."""
    new = np.dtype(f"{dtype}{a.dtype.itemsize}" if isinstance(dtype, str) else dtype)
    if new.itemsize != a.dtype.itemsize:
        raise Unsupported("a bitcast that changes the size")
    if a.number is not None and not (new.kind == "f" and np.isnan(a.number.view(new))):
        return constant(a.code, a.number.view(new), new)
    return a if new == a.dtype else emit(f"bitcast {a} to {type_of(new, a.wide * a.code.width)}", new, a.wide, a)


def integer_division(name: str, a: Scalar, b: Scalar) -> Scalar:
    """x / 0 has all bits set, and x % 0 is x."""
    zero = b.equals(0)
    overflows = a.equals(np.iinfo(a.dtype).min) & b.equals(-1) if a.dtype.kind == "i" else False
    found = binary(name, a, select(zero | overflows, b.like(1), b))
    return select(zero, ~a.like(0) if name == "div" else a, found)


def shift(name: str, kind: str, a: Scalar, b: Scalar) -> Scalar:
    """A shift by the whole width or more leaves only zeros, or for a signed kind the sign."""
    bits, amount = 8 * a.dtype.itemsize, bitcast(b, "u")
    found = binary(name, bitcast(a, kind), bitcast(minimum(amount, bits - 1), kind))
    return bitcast(found if kind == "i" else select(amount < bits, found, 0), a.dtype)
