"""Counts what a GPU program launches in one step, from the lists of "thunks" that XLA's compiler dumps."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

_THUNK = re.compile(r"( *)(\d+): k(\w+)")
_LIBRARY = re.compile("Gemm|Cublas|CuDnn|CustomCall|Cholesky|TriangularSolve")


class Thunk(NamedTuple):
    kind: str
    trips: int | None  # of a loop, if the compiler knows them
    parts: list[list["Thunk"]]  # a loop's test and body, the branches of a choice, or a buffer's one list

    @property
    def size(self) -> int:
        return 1 + sum(each.size for part in self.parts for each in part)


def read(folder: Path, function: str, hlo: str) -> list[Thunk]:
    """Those of the function's latest dump. `hlo` is its optimised text."""
    files = list(folder.glob(f"*jit_{function}.thunk_sequence_after_thunk_passes.txt"))
    if not files:
        raise RuntimeError(f"XLA wrote no list of launches for {function} to {folder}")
    file = max(files, key=lambda file: file.stat().st_mtime_ns)
    facts = file.with_name(file.name.replace("sequence_after_thunk_passes", "metadata")).read_text()
    names = {int(number): name for name, number in re.findall(r'annotation: "(.*)"\s*thunk_id: (\d+)', facts)}
    trips = dict(re.findall(r'%(\S+) = .* while\(.*"known_trip_count":\{"n":"(\d+)"', hlo))

    open_thunks = [(-1, Thunk("Program", None, [[]]))]
    for line in file.read_text().splitlines():
        if found := _THUNK.match(line):
            indent, count = len(found[1]), trips.get(names.get(int(found[2])))
            while open_thunks[-1][0] >= indent:
                open_thunks.pop()
            open_thunks[-1][1].parts[-1].append(thunk := Thunk(found[3], count and int(count), [[]]))
            open_thunks.append((indent, thunk))
        elif found := re.search(r"( *)(body|true_branch|branch_?[1-9]\d*):", line):
            while open_thunks[-1][1].kind not in ("While", "Conditional") or _is_complete(open_thunks[-1], found):
                open_thunks.pop()
            open_thunks[-1][1].parts.append([])
    return open_thunks[0][1].parts[0]


def _is_complete(opened: tuple[int, Thunk], heading: re.Match) -> bool:
    return opened[0] >= len(heading[1]) or (opened[1].kind == "While") != (heading[2] == "body")


def largest_loop(thunks: list[Thunk]) -> Thunk:
    return max((each for each in thunks if each.kind == "While"), key=lambda each: each.size)


def per_step(steps: Thunk, rounds: list[int]) -> np.ndarray:
    """Device operations, library calls and host synchronisations in one round of that loop, with its own test.

    The cheapest branch of each choice is taken. `rounds` has those of the innermost loops whose length depends on the
    data, in their order, and any further one ends at its first test. A loop around such a loop runs once.
    """
    remaining = iter(rounds)

    def count(thunks: list[Thunk]) -> np.ndarray:
        return sum(map(cost, thunks), np.zeros(3, int))

    def cost(thunk: Thunk) -> np.ndarray:
        if thunk.kind == "Conditional":
            return count(min(thunk.parts, key=lambda part: sum(each.size for each in part))) + [0, 0, 1]
        if thunk.kind == "While" and thunk.trips is not None:
            return thunk.trips * count(thunk.parts[1])
        if thunk.kind == "While":
            times = 1 if any(each.kind == "While" for each in thunk.parts[1]) else next(remaining, 0)
            return (times + 1) * (count(thunk.parts[0]) + [0, 0, 1]) + times * count(thunk.parts[1])
        return count(thunk.parts[0]) if thunk.parts[0] else np.array([1, bool(_LIBRARY.search(thunk.kind)), 0])

    return count(steps.parts[1]) + (0 if steps.trips else count(steps.parts[0]) + [0, 0, 1])
