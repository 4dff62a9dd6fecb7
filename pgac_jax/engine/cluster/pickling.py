"""A user's code and values as bytes, for a worker that has only the installed packages.

cloudpickle sends the classes and functions of a script or a notebook by value. Three things are added here: the
fields of an Equinox module, a class's registration as a PyTree, and the user's own modules beside the script.
"""

import contextlib
import dataclasses
import functools
import importlib.metadata
import io
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import equinox as eqx
import jax


def dumps(value: Any) -> bytes:
    try:
        with contextlib.suppress(Exception):  # a module may hold what cannot travel, and yet be on the workers
            return _dumps(value, with_own_modules=True)
        return _dumps(value, with_own_modules=False)
    except Exception as error:  # each object fails in its own way
        raise TypeError(
            f"this study cannot be sent to the workers ({error}); keep open files, locks and the like out of "
            "your rules, controllers and plants, and out of the global variables that they use"
        ) from None


def _dumps(value: Any, with_own_modules: bool) -> bytes:
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [(name, module) for name, module in list(sys.modules.items()) if with_own_modules and name not in already]
    with contextlib.ExitStack() as stack, io.BytesIO() as file:
        for name, module in modules:
            if _is_own(name, module):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(file).dump(value)
        return file.getvalue()


def _is_own(name: str, module: Any) -> bool:
    """Whether this is a top-level module or package in Python that no installer put there."""
    if "." in name or name in sys.stdlib_module_names or name in ("__main__", __name__.partition(".")[0]):
        return False
    members = vars(module) if isinstance(module, types.ModuleType) else {}
    place = next(iter(members.get("__path__", ())), members.get("__file__"))
    if members.get("__name__") != name or not place or not (members.get("__file__") or ".py").endswith(".py"):
        return False
    return not _holds_packages(Path(place).parent) and not _is_installed(name)


@functools.cache
def _holds_packages(folder: Path) -> bool:
    return any(folder.glob("*.dist-info"))


@functools.cache
def _is_installed(name: str) -> bool:
    """An editable install stays in its own folder."""
    return any(True for _ in importlib.metadata.distributions(name=name))


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if obj is dataclasses.MISSING:  # a copy would count as a field's default
            return getattr, (dataclasses, "MISSING")
        reduced: Any = super().reducer_override(obj)
        if reduced is NotImplemented or not isinstance(obj, type) or len(reduced) < 6:
            return reduced
        # cloudpickle makes a class empty and fills it later, since its methods may refer to it.
        make, arguments, members, _, _, set_members = reduced
        if issubclass(obj, eqx.Module):
            static = {field.name: bool(field.metadata.get("static")) for field in dataclasses.fields(obj)}
            bases = vars(obj).get("__orig_bases__", obj.__bases__)
            return _empty_module, (type(obj), obj.__name__, bases, static), members, None, None, set_members
        if (register := _registration(obj)) is not None:
            return make, arguments, (set_members, members, register), None, None, _fill_and_register
        return reduced


def _empty_module(metaclass: type, name: str, bases: tuple[Any, ...], static: dict[str, bool]) -> type:
    """Equinox fixes a class's leaves when it is made. With none, every instance would fall back on its defaults."""
    fields = {field: eqx.field(static=is_static) for field, is_static in static.items()}
    namespace = {"__annotations__": dict.fromkeys(fields, object), **fields}
    made = types.new_class(name, bases, {"metaclass": metaclass}, lambda empty: empty.update(namespace))
    if "__init__" in vars(made):  # the original's own follows, if it has one
        del made.__init__
    return made


def _registration(kind: type) -> Callable[[type], Any] | None:
    """What registers a PyTree class again. JAX does not tell, so an instance shows which fields are its leaves."""
    with contextlib.suppress(TypeError):  # an abstract class, or one that derives from a built-in, has no such instance
        if jax.tree_util.all_leaves([probe := object.__new__(kind)]):
            return None
        if hasattr(kind, "tree_flatten"):
            return jax.tree_util.register_pytree_node_class
        names = [field.name for field in dataclasses.fields(kind) if field.init]
        for name in names:
            object.__setattr__(probe, name, name)
        leaves = jax.tree.leaves(probe)
        static = [name for name in names if name not in leaves]
        return functools.partial(jax.tree_util.register_dataclass, data_fields=leaves, meta_fields=static)


def _fill_and_register(kind: type, state: tuple[Any, Any, Callable[[type], Any]]) -> None:
    set_members, members, register = state
    set_members(kind, members)
    with contextlib.suppress(ValueError):  # the worker knows the class from an earlier job
        register(kind)
