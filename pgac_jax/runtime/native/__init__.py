"""A compiler from a jaxpr to vector code for the processor at hand. It knows nothing of control.

It takes a function of one number, such as a trial's, and runs it for several numbers at once, one in each lane of
a vector register. A small array becomes its scalars, which stay in registers. A long one stays in memory.

    code.py        lines of LLVM's language, in nested regions, without repeated or unused ones
    scalars.py     arithmetic on one scalar of every lane, with XLA's results at the edges
    functions.py   exp, log and the other mathematical functions
    blocks.py      loops and branches on scalars
    arrays.py      arrays of scalars: in registers, in memory, or computed where they are read
    rules.py       a rule for each primitive that computes or moves entries
    expansions.py  the primitives that are simpler to write in JAX
    translation.py the walk through a jaxpr, with its loops, branches and calls
    program.py     the whole function, its machine code, and how to call it
"""
