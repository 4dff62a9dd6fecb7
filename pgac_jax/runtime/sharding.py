"""Arrays on a mesh of devices, as `jax.make_mesh` gives them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.core import Tracer
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

Tree = TypeVar("Tree")


def on_any_mesh(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """`function(*arguments)`, with the placing of its values left to the compiler.

    On a mesh with explicit axes a value's type says where it lies, and `vmap` fails on loops whose constants
    lie nowhere. The members of an enclosing `vmap` keep their devices.
    """
    traced = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, Tracer)]
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in traced)
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    whole = NamedSharding(mesh, PartitionSpec())
    placed: Any = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)
    return placed(*arguments)
