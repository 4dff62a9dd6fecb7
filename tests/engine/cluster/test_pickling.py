"""A user's code, sent from a script to a process that has neither the script nor the modules beside it."""

import subprocess
import sys
import threading

import cloudpickle
import pytest

from pgac_jax.engine.cluster.pickling import dumps
from tests.helpers import environment, run_python

SCRIPT = """
import dataclasses, functools, sys, typing
import equinox as eqx, jax, optax, pgac_jax as pg
import beside
from pgac_jax.engine.cluster.pickling import dumps

T = typing.TypeVar("T")

class Plain(pg.Rule):
    needed: float
    step: float = 0.1
    mode: str = eqx.field(static=True, default="slow")
    more: tuple = eqx.field(default_factory=tuple, converter=tuple)

    def update(self, estimate, gain, state):
        return beside.twice(self.step * gain), state

class Made(Plain):
    def __init__(self, both):
        self.needed, self.step, self.mode, self.more = both, both, "made", ()

class Heir(Made):
    def update(self, estimate, gain, state):
        return super().update(estimate, gain + 1, state)

class Box(eqx.Module, typing.Generic[T]):
    inner: T

@functools.partial(jax.tree_util.register_dataclass, data_fields=["speed"], meta_fields=["label"])
@dataclasses.dataclass
class Memory:
    speed: float
    label: str

@jax.tree_util.register_pytree_node_class
class Pair:
    def __init__(self, *both):
        self.both = both

    def tree_flatten(self):
        return self.both, None

    @classmethod
    def tree_unflatten(cls, _, both):
        return cls(*both)

class Named(typing.NamedTuple):
    first: float = 0.0

states = Memory(5.0, "m"), Pair(6.0, Named(8.0))
sent = Plain(1.0, 0.5, "fast", [7.0]), Heir(3.0), Box(beside.Scaled(4.0)), states, optax.adam(0.1)
open(sys.argv[1], "wb").write(dumps(sent))
"""
BESIDE = """
import equinox as eqx

class Scaled(eqx.Module):
    scale: float = 1.0

def twice(x):
    return 2 * x
"""
WORKER = """
import dataclasses, os, pickle, jax
for _ in range(2):
    plain, heir, box, states, adam = pickle.load(open(os.environ["SENT"], "rb"))
assert jax.tree.leaves((plain, heir, box, states)) == [1.0, 0.5, 7.0, 3.0, 3.0, 4.0, 5.0, 6.0, 8.0]
plain, heir = jax.tree.map(lambda leaf: leaf, (plain, heir))
assert plain.mode == "fast" and plain.update(None, 1.0, None)[0] == 1.0 and heir.update(None, 1.0, None)[0] == 12.0
assert type(plain)(2.0).step == 0.1 and type(heir)(6.0).step == 6.0
assert dataclasses.replace(plain, more=[8.0]).more == (8.0,)
assert dataclasses.fields(plain)[0].default is dataclasses.MISSING
"""


def test_classes_keep_their_fields_methods_and_values(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "beside.py").write_text(BESIDE)
    subprocess.run([sys.executable, "script.py", "sent"], cwd=tmp_path, env=environment(tmp_path), check=True)
    run_python(WORKER, SENT=str(tmp_path / "sent"))


def test_what_cannot_travel_is_named_and_cloudpickle_is_left_as_it_was():
    lock, before = threading.Lock(), cloudpickle.list_registry_pickle_by_value()
    with pytest.raises(TypeError, match="cannot be sent to the workers.*lock"):
        dumps(lambda t: lock)
    assert cloudpickle.list_registry_pickle_by_value() == before
