"""What `ok` promises, in each precision."""

from typing import NamedTuple

from jaxtyping import Array


class Tolerances(NamedTuple):
    """Relative errors."""

    value: float  # of a solution
    derivative: float  # of its derivatives
    step: float  # up to which a controller's step trusts plain doubling
    plain: float  # up to which a solver does, where a little more work would give nearly every digit

    @property
    def design(self) -> float:
        """Up to which a controller trusts it for a Riccati gain, whose error enters the cost squared."""
        return self.step**0.5


def tolerances(like: Array) -> Tolerances:
    """For problems with the precision and the columns of `like`."""
    if like.dtype.itemsize < 8:
        return Tolerances(1e-2, 5e-2, 1e-2, 1e-3)
    # Plain doubling's estimate grows with the size far faster than its error does.
    size = like.shape[1] if like.ndim > 1 else 1
    return Tolerances(1e-5, 1e-3, 1e-6, min(1e-10 * max(1, size / 10) ** 2, 1e-6))
