"""What a program computes, told without compiling it.

A program of the library's own parts is named by their classes (`outline`), and needs no tracing. A user's function
can read anything, such as a global that has since changed, so only its trace tells what it computes (`digest`).
Tracing a whole study at every call would take longer than running it. So the library calls a user's code through
`users_code`, which lets `UserCalls` repeat just those calls later, and see whether they still trace the same.
"""

import contextlib
import contextvars
import dataclasses
import hashlib
import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import PyTree

from .loops import is_key

Result = TypeVar("Result")

# Settings of JAX's that say where and how long to keep things, and change no program
_HARMLESS = ("cache", "log_", "traceback")
# These hold rules for transformations that are over once a program is traced, so their functions do not count.
_TRANSFORMED = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "checkpoint", "remat2")
_JAX_GENERATORS = ("threefry2x32", "rbg", "unsafe_rbg")
_DIGESTS: "weakref.WeakKeyDictionary[Jaxpr, bytes]" = weakref.WeakKeyDictionary()
_RECORDING: "contextvars.ContextVar[UserCalls | None]" = contextvars.ContextVar("recording", default=None)


def jax_settings() -> str:
    """As they stand in this thread."""
    return repr([item for item in jax.config.values.items() if not any(word in item[0] for word in _HARMLESS)])


def outline(structure: Any) -> str | None:
    """A tree's classes and static values in words; None if any is a user's, whose code no name could pin down."""
    if (node := structure.node_data()) is None:
        return "*"
    parts = [_in_words(node[0]), _in_words(node[1]), *map(outline, structure.children())]
    return None if None in parts else f"({' '.join(map(str, parts))})"


def _in_words(value: Any) -> str | None:
    if isinstance(value, type):
        ours = value.__module__.startswith("pgac_jax.") and vars(sys.modules[value.__module__]).get(value.__name__)
        return value.__qualname__ if ours is value or value in (tuple, list, dict, type(None)) else None
    if isinstance(value, tuple | list):
        parts = [_in_words(item) for item in value]
        return None if None in parts else repr(parts)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return outline(value)
    # Equinox's record of the static fields, and its marker for an absent one, differ by version.
    if type(value) is object or type(value).__module__.startswith("equinox._module"):
        slots = [getattr(value, name) for name in getattr(value, "__slots__", ())]
        return _in_words([type(value).__qualname__, *slots, *getattr(value, "__dict__", {}).items()])
    return repr(value) if value is None or type(value) in (bool, int, float, str) else None


class _Opaque(Exception):
    """A program calls code that is not in its trace."""


def digest(*parts: Any) -> str | None:
    """Of traced programs with their constants, arrays and plain values. None if a program calls out, as by callback."""
    try:
        return hashlib.sha256(_spelt(parts).encode()).hexdigest()
    except _Opaque:
        return None


def _spelt(value: Any, may_hold_rules: bool = False) -> str:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        jaxpr: Any = getattr(value, "jaxpr", value)
        return _jaxpr_digest(jaxpr).hex() + _spelt(getattr(value, "consts", ()))
    if type(value).__name__ == "PRNGImpl" and value.name in _JAX_GENERATORS:
        return value.name
    if isinstance(value, tuple | list):
        return f"({','.join([_spelt(item, may_hold_rules) for item in value])})"
    if (
        isinstance(value, np.ndarray | np.generic | jax.Array)
        or hasattr(type(value), "__array__")
        and hasattr(value, "shape")
    ):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)  # type: ignore
        return f"{value.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"  # type: ignore
    is_value = isinstance(value, type | jax.sharding.Mesh) or type(value).__module__.startswith("jax._src.numpy.hijax")
    if " at 0x" in (text := repr(value)) or (callable(value) and not is_value):
        if not may_hold_rules:
            raise _Opaque
        return ""
    return text


def _jaxpr_digest(jaxpr: Jaxpr) -> bytes:
    if jaxpr not in _DIGESTS:
        numbers = {variable: k for k, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}

        def read(atoms: Any) -> list[Any]:
            return [f"{atom.aval}{_spelt(atom.val)}" if isinstance(atom, Literal) else numbers[atom] for atom in atoms]

        lines: list[Any] = [[str(variable.aval) for variable in numbers]]
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if equation.effects or "callback" in name or name == "ffi_call":
                raise _Opaque
            rules = name in _TRANSFORMED
            given = [item for item in sorted(equation.params.items()) if not (rules and item[0].endswith("_tree"))]
            lines.append((name, _spelt(given, rules), read(equation.invars)))
            numbers |= {variable: (len(lines), k) for k, variable in enumerate(equation.outvars)}
        _DIGESTS[jaxpr] = hashlib.sha256(repr((lines, read(jaxpr.outvars))).encode()).digest()
    return _DIGESTS[jaxpr]


def users_code(function: Callable[..., Result], owner: PyTree, *arguments: PyTree) -> Result:
    """`function(owner, *arguments)`, where a user's code may be in `owner`. `function` must close over no array."""
    calls = _RECORDING.get()
    if calls is None or outline(jax.tree.structure(owner)) is not None:
        return function(owner, *arguments)
    calls.add(function, (owner, *arguments))
    with UserCalls.paused():
        return function(owner, *arguments)


@dataclasses.dataclass
class UserCalls:
    """The calls of a user's code during a trace."""

    _calls: list[tuple[Callable[..., Any], PyTree]] = dataclasses.field(default_factory=list)

    @contextlib.contextmanager
    def recording(self: "UserCalls | None") -> Iterator[None]:
        token = _RECORDING.set(self)
        try:
            yield
        finally:
            _RECORDING.reset(token)

    @staticmethod
    def paused() -> Any:
        return UserCalls.recording(None)

    def add(self, function: Callable[..., Any], arguments: PyTree) -> None:
        leaves, structure = jax.tree.flatten(arguments)
        types = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in map(jax.typeof, leaves)]
        self._calls.append((function, jax.tree.unflatten(structure, types)))

    def digest(self) -> str | None:
        """Of what the calls compute now. A new function each time, or JAX would return its earlier trace."""
        try:
            return digest([jax.make_jaxpr(lambda *a, f=f: f(*a))(*arguments) for f, arguments in self._calls])
        except Exception:  # the whole trace will show the user's mistake
            return None


def overrides_the_library(structure: Any) -> bool:
    """Whether the tree holds a user's subclass of a class that `is_called_directly`, and not through `users_code`."""
    kind = (structure.node_data() or (tuple,))[0]
    own = getattr(kind, "is_called_directly", False) and _in_words(kind) is None
    return own or any(map(overrides_the_library, structure.children()))
