"""A function in native code, beside XLA's."""

import jax
import numpy as np

from pgac_jax.runtime.native import program

GO = np.zeros(1, np.uint8)


def traced(function, *rows):
    """Lane i takes row i of each argument."""
    return jax.make_jaxpr(lambda i, *rows: function(*(each[i] for each in rows)))(np.uint32(0), *rows)


def natively(function, *rows):
    text, interface = program.translate(traced(function, *rows), program.host())
    executable = program.Executable(program.assemble(text, program.host()), interface)
    return executable(0, len(rows[0]), executable.pack(rows), GO)[1:]


def assert_as_xla(function, *rows, roundings=8, scale=0.0):
    """Integers exactly, and floats to that many roundings of their own size or of `scale`."""
    expected = jax.tree.leaves(jax.jit(lambda *rows: jax.lax.map(lambda row: function(*row), rows))(*rows))
    for number, (found, wanted) in enumerate(zip(natively(function, *rows), expected, strict=True)):
        if wanted.dtype.kind == "f":
            tolerance, tiny = roundings * np.finfo(wanted.dtype).eps, 4 * np.finfo(wanted.dtype).tiny
            np.testing.assert_allclose(
                found, wanted, tolerance, tolerance * scale + tiny, err_msg=f"result {number}", strict=True
            )
        else:
            np.testing.assert_array_equal(found, wanted, f"result {number}", strict=True)
