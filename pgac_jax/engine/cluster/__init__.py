"""Several processes that share a study.

Trials are independent, so no array spans processes and JAX's collectives have nothing to do. Each process runs
its own JAX, and has one TCP connection to process 0.

    link       one connection: messages, a pulse, and the reason why it ended
    group      the processes of a study, which succeed or fail together
    meeting    how they find each other
    launchers  what Slurm and the like, or `jax.distributed`, know of them
    gpus       which GPUs a process takes on a host that it shares
    shares     a range of trials, split over the group
"""
