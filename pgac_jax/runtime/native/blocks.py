"""Loops and branches on scalars. All lanes take them together; what differs by lane is masked in translation.py."""

from collections.abc import Callable

from .code import Code, Region
from .scalars import INDEX, Scalar, constant, widened

Scalars = list[Scalar]


def loop(code: Code, start: Scalars, test: Callable[[Scalars], Scalar], step: Callable[[Scalars], Scalars]) -> Scalars:
    """`while test(state): state = step(state)`. A scalar that can become wide must start wide."""
    outer, name = code.region, f"loop{next(code.numbers)}"
    region = code.region = Region(outer, is_loop=True)
    state = [Scalar(code, first.dtype, first.wide, region, first) for first in start]
    goes_on = test(state)
    region.needs.append(goes_on)
    code.write(region, f"br {goes_on}, label %{name}.body, label %{name}.end\n{name}.body:")
    new = [widened(each, old.wide) for each, old in zip(step(state), state, strict=True)]

    code.region = outer
    code.write(region, f"br label %{name}.start\n{name}.start:\nbr label %{name}\n{name}:")
    for scalar, first, later in zip(state, start, new, strict=True):
        assert later.type == scalar.type
        scalar.region = outer
        scalar.needs.append(later)
        code.write(
            scalar, f"{scalar.name} = phi {scalar.type} [{first.name}, %{name}.start], [{later.name}, %{name}.next]"
        )
    outer.lines += region.lines
    code.write(region, f"br label %{name}.next\n{name}.next:\nbr label %{name}\n{name}.end:")
    return state


def repeat(code: Code, count: int, start: Scalars, step: Callable[[Scalar, Scalars], Scalars]) -> Scalars:
    """`for k in range(count): state = step(k, state)`."""
    first = [constant(code, 0, INDEX), *start]
    return loop(code, first, lambda now: now[0] < count, lambda now: [now[0] + 1, *step(now[0], now[1:])])[1:]


def branch(code: Code, taken: Scalar, compute: Callable[[], Scalars], otherwise: Scalars) -> Scalars:
    """`compute() if taken else otherwise`."""
    if taken.number is not None:
        return compute() if taken.number else otherwise
    outer, name = code.region, f"branch{next(code.numbers)}"
    region = code.region = Region(outer)
    region.needs.append(taken)
    new = [widened(each, old.wide) for each, old in zip(compute(), otherwise, strict=True)]

    code.region, merged = outer, []
    old = [widened(each, other.wide) for each, other in zip(otherwise, new, strict=True)]
    code.write(region, f"br label %{name}\n{name}:\nbr {taken}, label %{name}.body, label %{name}.end\n{name}.body:")
    outer.lines += region.lines
    code.write(region, f"br label %{name}.done\n{name}.done:\nbr label %{name}.end\n{name}.end:")
    for a, b, given in zip(new, old, otherwise, strict=True):
        merged.append(given if a is b else Scalar(code, a.dtype, a.wide, outer, region, a, b))
        if a is not b:
            code.write(merged[-1], f"{merged[-1].name} = phi {a.type} [{a.name}, %{name}.done], [{b.name}, %{name}]")
    return merged
