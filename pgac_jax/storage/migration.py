"""States of earlier formats, brought up to date.

Each format only added arrays. `brought_up_to_date` keeps every stored one and supplies the rest. `load_state` then has
the controller work out those that follow from the others, or from its own settings.
"""

import numpy as np

# What each version added. An array starts from zeros, unless `_TAKEN_FROM` names another to copy.
_ADDED = {
    2: (
        "words",
        "last_input",
        "clock",
        "settling.of_input",
        "settling.of_load",
        "settling.of_drift",
        "rejection",
        "rate",
    ),
    3: ("nominal_rates", "allowance", "peak", "strikes"),
}
_TAKEN_FROM = {"clock": "inner.count", "last_input": "u_mean"}


def brought_up_to_date(
    arrays: dict[str, np.ndarray], version: int, blanks: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Every stored array as it is, and the newer ones. `blanks` has zeros for each array of today's state."""
    newer, added = [field for since, fields in _ADDED.items() if since > version for field in fields], {}
    for name, blank in blanks.items():
        if (field := name.replace("inner.", "")) in newer:
            added[name] = arrays.get(name.replace(field, _TAKEN_FROM.get(field, field)), blank)
    return added | arrays
