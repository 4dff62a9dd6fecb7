"""Trials split over a group: process 0 gives the orders, and the others follow them."""

import io
import itertools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...storage.arrays import pack_arrays
from ..experiment import Experiment
from ..runner import Arrays
from .group import Group


def run_shared(group: Group, experiments: Sequence[Experiment], which: int, start: int, stop: int) -> Arrays:
    """In process 0: trials start … stop − 1 of one experiment, in equal shares of whole batches."""
    width = experiments[which].layout.width
    origin = start - start % width
    share = -(-(stop - origin) // (group.count * width)) * width
    own, *others = itertools.pairwise([start, *range(origin + share, stop, share), stop])
    for peer, trials in enumerate(others, 1):
        group.send(peer, json.dumps({"run": which, "trials": trials}).encode())
    mine = experiments[which].run(*own, lambda _: group.check())
    theirs = [dict(np.load(io.BytesIO(group.receive(peer)))) for peer, _ in enumerate(others, 1)]
    return {name: np.concatenate([part[name] for part in (mine, *theirs)]) for name in mine} if theirs else mine


def dismiss(group: Group, result: Any) -> None:
    """In process 0: let `follow` return this result, which must suit JSON."""
    group.broadcast(json.dumps({"result": result}).encode())


def follow(group: Group, experiments: Sequence[Experiment]) -> Any:
    """In every other process: run shares until dismissed."""
    while "run" in (order := json.loads(group.receive(0))):
        (start, stop), packed = order["trials"], io.BytesIO()
        pack_arrays(packed, experiments[order["run"]].run(start, stop, lambda _: group.check()))
        group.send(0, packed.getvalue())
    return order["result"]
