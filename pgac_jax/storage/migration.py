"""States of earlier formats, brought up to date."""

import numpy as np

# What version 2 added. The controller works out all but the first three from the other fields.
_ADDED = (
    "words",
    "last_input",
    "clock",
    "settling.of_input",
    "settling.of_load",
    "settling.of_drift",
    "rejection",
    "rate",
)


def from_format_1(arrays: dict[str, np.ndarray], blanks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Every stored array as it is, and the new ones. `blanks` has zeros for each array of today's state."""
    added = {name: blank for name, blank in blanks.items() if name.replace("inner.", "") in _ADDED}
    for name, blank in added.items():
        if name.endswith("clock"):
            added[name] = arrays.get(name.replace("clock", "inner.count"), blank)
        elif name.endswith("last_input"):
            added[name] = arrays.get(name.replace("last_input", "u_mean"), blank)
    return added | arrays
