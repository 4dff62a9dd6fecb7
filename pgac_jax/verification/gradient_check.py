"""A gradient against references that do not use its formula, for any scalar function of a PyTree.

`leaves.py` makes a list of the PyTree, and `references.py` differentiates the cost in each leaf. Here each leaf is
judged on its own scale, so that a large one hides no error in a small one, and the worst leaf gives the verdict.
`resemblance.py` then says what a mismatch looks like. `lqr_check.py` applies all this to the LQR's gradients.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..display.tables import table
from ..display.text import printable
from .leaves import Function, Problem, flattened
from .references import Reference, by_autodiff, by_differences, norm, rounding
from .resemblance import resemblance

OK, UNDECIDED, MISMATCH = _VERDICTS = "ok", "references disagree", "MISMATCH"  # from best to worst
AUTODIFF, DIFFERENCES = "autodiff", "differences"
_SHARP = 5e-4  # a verdict of ok needs a reference this accurate, so that an error of 0.1 % cannot pass
# Times the references' own distance: so far from them all, a gradient is wrong whichever is right.
_CLEARLY_OUTSIDE = 100
_MOST_NAMES = 5  # in one sentence

References = dict[str, Reference]  # of one leaf, with the most accurate kind first


class Entry(NamedTuple):
    leaf: str  # as one would index it, such as "at['B']"
    position: tuple[int, ...]
    claimed: float
    reference: float


@dataclasses.dataclass(frozen=True, repr=False)
class GradientCheck:
    """The outcome for each gradient, by its name. Print it for a table, with the notes below."""

    errors: dict[str, dict[str, float]]  # relative, against each reference, in the worst leaf
    tolerances: dict[str, float]  # by reference
    disagreements: dict[str, float]  # the references' relative distance or error, where that is too large
    verdicts: dict[str, str]  # "ok", "MISMATCH" or "references disagree"
    furthest: dict[str, Entry]  # the worst leaf's entry that is furthest off
    notes: dict[str, list[str]]  # where a mismatch is, what it looks like, and what limited the check

    @property
    def ok(self) -> bool:
        return all(verdict == OK for verdict in self.verdicts.values())

    def __repr__(self) -> str:
        found = table(["gradient", *self.tolerances, "verdict"], table_rows(self))
        return "\n".join([found, *note_lines(self)])


def table_rows(check: GradientCheck) -> list[list[str]]:
    return [
        [_ascii(name), *(f"{row[key]:.1e}" if key in row else "-" for key in check.tolerances), check.verdicts[name]]
        for name, row in check.errors.items()
    ]


def note_lines(check: GradientCheck) -> list[str]:
    return [printable(f"{_ascii(name)}: {note}") for name, notes in check.notes.items() for note in notes]


def _ascii(name: str) -> str:
    """Which every console can print."""
    return name.replace("∇", "grad ").replace("Π", "projected")


def check_gradient(cost: Function, gradient: Function, at: PyTree) -> GradientCheck:
    """Compare a gradient that you derived with autodiff and with central differences, leaf by leaf.

    Args:
        cost: a function of one PyTree that returns a number. One that JAX cannot trace gets only differences.
        gradient: a function of the same PyTree that returns its like. None in place of a leaf skips that leaf.
        at: where to compare: an array, or any PyTree of them. Avoid an optimum, where the gradient vanishes.

    Returns:
        The same as `gradcheck`, with the one gradient "yours". Printed, it names the leaf and the entry that is
        furthest off, and says what a mismatch looks like.

    >>> at = {"a": 2.0, "b": np.array([1.0, 3.0])}
    >>> check = pg.check_gradient(lambda p: p["a"] * p["b"].sum(), lambda p: {"a": 4.0, "b": -p["a"] * np.ones(2)}, at)
    >>> check.verdicts, check.furthest["yours"].leaf
    ({'yours': 'MISMATCH'}, "at['b']")
    """
    problem = flattened(cost, gradient, at)
    references, tolerances = references_of(problem), tolerances_of((AUTODIFF, DIFFERENCES), problem.eps)
    if AUTODIFF not in references[0]:
        tolerances[DIFFERENCES] = min(tolerances[DIFFERENCES], _SHARP)
    return judged({"yours": (problem, references)}, tolerances)


def tolerances_of(references: tuple[str, ...], eps: float) -> dict[str, float]:
    """Autodiff keeps at least half of the digits, and differences about a third."""
    return {name: eps**0.3 if name == DIFFERENCES else eps**0.5 for name in references}


def references_of(problem: Problem, autodiff_name: str = AUTODIFF) -> list[References]:
    with np.errstate(all="ignore"):
        try:
            automatic = by_autodiff(problem)
        except Exception:  # the cost has run on plain numbers, so it is JAX that cannot follow it
            automatic = [None] * len(problem.at)
        return [
            ({} if each is None else {autodiff_name: each}) | {DIFFERENCES: by_differences(problem, index, each)}
            for index, each in enumerate(automatic)
        ]


class _Leaf(NamedTuple):
    """How a gradient fares in one leaf."""

    number: int
    verdict: str
    errors: dict[str, float]
    disagreement: float
    true: np.ndarray  # the most accurate reference
    allowed: float  # the distance from it that counts as agreement
    beyond: list[str]  # the references whose tolerance it exceeds


def judged(gradients: dict[str, tuple[Problem, list[References]]], tolerances: dict[str, float]) -> GradientCheck:
    check = GradientCheck({}, tolerances, {}, {}, {}, {})
    for name, (problem, references) in gradients.items():
        with np.errstate(all="ignore"):
            leaves = [_judged_leaf(k, problem.claimed[k], each, tolerances) for k, each in enumerate(references)]
            leaves = sorted(_without_vanishing(leaves, problem, references), key=_badness, reverse=True)
            worst = leaves[0]
            check.errors[name], check.verdicts[name] = worst.errors, worst.verdict
            check.furthest[name] = _furthest(problem, worst)
            check.notes[name] = _findings(problem, leaves) + _limits(problem, leaves)
        if worst.disagreement:
            check.disagreements[name] = worst.disagreement
    return check


def _judged_leaf(number: int, claimed: np.ndarray, references: References, tolerances: dict[str, float]) -> _Leaf:
    sizes = {name: norm(each.value) for name, each in references.items()}
    distances = {name: norm(claimed - each.value) for name, each in references.items()}
    errors = {name: _ratio(distances[name], sizes[name]) for name in references}
    allowed = {name: max(tolerances[name] * sizes[name], each.uncertainty) for name, each in references.items()}
    own = {name: _ratio(each.uncertainty, sizes[name]) for name, each in references.items()}
    sharpest = min(references, key=lambda name: own[name] if 0 < sizes[name] < np.inf else np.inf)
    true = references[sharpest].value.astype(float)

    # How far the references themselves leave the truth open, where that is too far
    doubt = _contradiction(references, allowed)
    beyond = [name for name in references if not errors[name] <= tolerances[name]]
    if beyond and not doubt and not (sizes[sharpest] and own[sharpest] <= _SHARP):
        doubt = min((each.uncertainty for each in references.values() if each.uncertainty), default=0)
    if doubt:
        verdict = MISMATCH if min(distances.values()) > _CLEARLY_OUTSIDE * doubt else UNDECIDED
    else:
        verdict = OK if all(distances[name] <= allowed[name] for name in references) else MISMATCH
    return _Leaf(number, verdict, errors, _ratio(doubt, norm(true)), true, max(allowed[sharpest], doubt), beyond)


def _contradiction(references: References, allowed: dict[str, float]) -> float:
    """The largest distance between two references that the looser one does not allow, or 0."""
    if not all(np.isfinite(each.value).all() for each in references.values()):
        return np.inf
    pairs = itertools.combinations(references, 2)
    apart = ((norm(references[a].value - references[b].value), max(allowed[a], allowed[b])) for a, b in pairs)
    return max((distance for distance, limit in apart if distance > limit), default=0)


def _ratio(distance: float, size: float) -> float:
    """Zero and infinity stay what they are, beside any size."""
    return distance if distance in (0, np.inf) else float(np.float64(distance) / size)


def _without_vanishing(leaves: list[_Leaf], problem: Problem, references: list[References]) -> list[_Leaf]:
    """A leaf that the cost does not depend on has only rounding for a gradient, and no relative error.

    It passes if the claim is only rounding too, unless the whole gradient vanishes, which tests no formula.
    """
    flat = [all(norm(each.value) <= each.uncertainty for each in leaf.values()) for leaf in references]
    if all(flat) or not any(flat):
        return leaves
    negligible = problem.eps**0.5 * max(norm(leaf.true) for leaf in leaves)
    noise = rounding(problem.gradient, problem.claimed, problem)
    return [
        leaf
        for leaf, is_flat, claimed, own in zip(leaves, flat, problem.claimed, noise, strict=True)
        if not (is_flat and norm(claimed) <= min(own, negligible))
    ]


def _badness(leaf: _Leaf) -> tuple[int, float]:
    """An error shows best against the sharpest reference, and a doubt against the bluntest."""
    closest, furthest = min(leaf.errors.values()), max(leaf.errors.values())
    return _VERDICTS.index(leaf.verdict), np.nan_to_num(closest if leaf.verdict == MISMATCH else furthest, nan=np.inf)


def _furthest(problem: Problem, leaf: _Leaf) -> Entry:
    claimed = problem.claimed[leaf.number]
    position = tuple(map(int, np.unravel_index(np.argmax(abs(claimed - leaf.true)), claimed.shape)))
    return Entry(problem.names[leaf.number], position, float(claimed[position]), float(leaf.true[position]))


def _findings(problem: Problem, leaves: list[_Leaf]) -> list[str]:
    """From the leaves with the worst first."""
    notes = []
    if leaves[0].verdict == MISMATCH:
        entry = _furthest(problem, leaves[0])
        place = entry.leaf + (str(list(entry.position)) if entry.position else "")
        notes.append(f"furthest off is {place}: {entry.claimed:.7g}, where the reference has {entry.reference:.7g}")
    wrong: dict[str, list[_Leaf]] = {}
    for leaf in (leaf for leaf in leaves if leaf.verdict == MISMATCH):
        wrong.setdefault(resemblance(problem, leaf.number, leaf.true, leaf.allowed) or "is wrong", []).append(leaf)
    for words, alike in wrong.items():
        if len(alike) < len(leaves):
            notes.append(f"in {_listed(problem, alike)} it {words}")
        elif words != "is wrong" or len(leaves) > 1:
            notes.append(f"{'in every leaf ' * (len(leaves) > 1)}it {words}")
    if undecided := [leaf for leaf in leaves if leaf.verdict == UNDECIDED]:
        digits = "too few digits" + " (try float64)" * (problem.eps > float(np.finfo(float).eps))
        causes = f"an optimum, a kink, a part that autodiff cannot follow, or {digits}"
        notes.append(f"the references cannot judge {_listed(problem, undecided)}: look for {causes}")
    return notes


def _limits(problem: Problem, leaves: list[_Leaf]) -> list[str]:
    notes = []
    if list(leaves[0].errors) == [DIFFERENCES]:
        notes.append("JAX cannot differentiate this cost, so differences are the only reference")
    for name in leaves[0].errors:
        if excused := [leaf for leaf in leaves if leaf.verdict == OK and name in leaf.beyond]:
            notes.append(f"in {_listed(problem, excused)}, rounding explains the error against {name}")
    if problem.skipped:
        notes.append(f"not checked, for an integer or a gradient of None: {_joined(problem.skipped)}")
    return notes


def _listed(problem: Problem, leaves: list[_Leaf]) -> str:
    return _joined([problem.names[leaf.number] for leaf in leaves])


def _joined(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMES]) + f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
