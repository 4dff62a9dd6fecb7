"""The lines of a function in LLVM's language.

Lines stand in regions: a function, and inside it the loops and branches. Each line belongs to a node that lists the
nodes it needs, and only the lines that the results need are printed. So an unused loop disappears whole.
"""

import itertools
from collections.abc import Hashable, Iterable
from typing import Any


class Unsupported(Exception):
    """What this compiler cannot compile, in words."""


class Node:
    __slots__ = ("needs",)

    def __init__(self, *needs: "Node") -> None:
        self.needs = list(needs)


class Region(Node):
    __slots__ = ("parent", "depth", "floor", "lines", "known")

    def __init__(self, parent: "Region | None", is_loop: bool = False) -> None:
        super().__init__(*([parent] if parent else []))
        self.parent, self.depth = parent, parent.depth + 1 if parent else 0
        # What a loop does not change is computed before it. Nothing leaves a branch, which may be rare.
        self.floor: Region = parent.floor if parent and is_loop else self
        self.lines: list[tuple[Node, str]] = []
        self.known: dict[Hashable, Any] = {}

    def find(self, key: Hashable) -> Any:
        """What is known under that key, here or further out."""
        region = self
        while region:
            if (found := region.known.get(key)) is not None:
                return found
            region = region.parent
        return None


class Code:
    """A module that is being written, for vectors of `width` lanes."""

    def __init__(self, width: int) -> None:
        self.width, self.region = width, Region(None)
        self.numbers = itertools.count()
        self.constants: dict[Hashable, Any] = {}
        self.declarations: dict[str, None] = {}
        self.sizes = {"shared": 0, "tables": 0, "scratch": 0, "results": 0}  # the bytes behind each pointer
        self.library: dict[str, Any] = {}  # for each function of the C library, where its address is stored
        self.tables: list[tuple[int, bytes]] = []  # each long constant, and its offset

    def write(self, node: Node, text: str) -> None:
        self.region.lines.append((node, text))

    def allocate(self, memory: str, size: int) -> int:
        """The offset of that many new bytes."""
        offset = -(-self.sizes[memory] // 64) * 64
        self.sizes[memory] = offset + size
        return offset


def needed(roots: Iterable[Node]) -> set[Node]:
    found, pending = set(roots), list(roots)
    while pending:
        for node in pending.pop().needs:
            if node not in found:
                found.add(node)
                pending.append(node)
    return found
