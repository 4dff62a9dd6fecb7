"""Work in other threads, which lack the JAX settings that a `with` block has changed in this one."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

import jax

Result = TypeVar("Result")


def in_background(work: Callable[[], Result]) -> "Future[Result]":
    """`work()` in a thread of its own, at this thread's precision. A pool would refuse after the main script."""
    future: Future[Result] = Future()
    precision = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64  # type: ignore
    is_double = jax.config.jax_enable_x64  # type: ignore

    def run() -> None:
        try:
            with precision(is_double):
                future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run).start()
    except RuntimeError:  # some releases of Python start no thread after the main one has ended
        run()
    return future
