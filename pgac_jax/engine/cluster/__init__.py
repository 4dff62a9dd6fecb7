"""Trials on a Dask cluster.

Trials are independent, so no array spans processes. The caller cuts them into chunks, sends one chunk to each free
worker, and keeps what comes back. With a user's `client` that is:

    for chunk, reply in hand_out(Pool(client), Job.travelling(arguments, experiments, labels), gaps): ...

A `Team` is a cluster that the processes of `--coordinator`, or of `jax.distributed`, start themselves. It supplies
the pool, and each of its processes reads the study for itself.

    chunks     which trials are still to run, and how many make a chunk
    dispatch   the caller's loop, which also makes up for lost and silent workers
    job        an order for a chunk, and how a worker fills it
    pickling   a user's code and values as bytes
    pool       the workers behind a client
    team       how the processes meet, agree on the study and part
    servers    a team's Dask scheduler and workers
    key        the file that lets a process into a team
    meeting    addresses, and waiting for one to answer
    launchers  what Slurm and the like, or `jax.distributed`, know of the processes
    gpus       which GPUs a process takes on a host that it shares

Only `servers`, `key` and `pickling` load Dask or its libraries on import, so those are imported where they are used.
"""
