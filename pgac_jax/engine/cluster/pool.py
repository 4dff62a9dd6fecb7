"""The workers behind a Dask client: who is there, and an order to one of them."""

import asyncio
import contextlib
import json
import time
import uuid
from collections.abc import Callable, Coroutine, Iterator, Sequence
from concurrent import futures
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from ...version import __version__
from .job import Order
from .meeting import ANSWER_SECONDS, POLL_SECONDS, SILENCE_SECONDS, Address, Patience, reach

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

_ROSTER_SECONDS = 0.5  # between two questions to the scheduler about its workers


class Pool:
    """It changes nothing on the cluster, and leaves nothing there."""

    def __init__(self, client: "Client") -> None:
        from distributed import Client

        if not isinstance(client, Client):
            raise TypeError(f"client must be a dask.distributed.Client, but got {type(client).__name__}")
        if client.asynchronous:
            raise TypeError("client must not be asynchronous")
        if client.status != "running":
            raise ConnectionError(f"client is not connected to a scheduler (it is {client.status})")
        self._client, self._task = client, _task()
        self._workers: dict[str, str] = {}
        self._asked = -_ROSTER_SECONDS
        self._demand: Any = None

    def workers(self) -> dict[str, str]:
        """The name of each, by its address."""
        if time.monotonic() - self._asked >= _ROSTER_SECONDS:
            self._workers, self._asked = self._ask(self._roster()), time.monotonic()
            if not self._workers and self._demand is None:  # an adaptive cluster starts no worker without a task
                self._demand = self._client.submit(int, key=self._new_key())
        return self._workers

    def send(self, address: str, order: Order) -> "futures.Future[bytes | None]":
        """The packed reply, or None if the order came to nothing."""
        self._require_scheduler()
        task = self._submit(address, order)
        answer = self._start(self._reply(task, address))
        answer.add_done_callback(lambda _: task.release())
        return answer

    def withdraw(self, answers: Sequence["futures.Future[bytes | None]"]) -> None:
        for answer in answers:
            answer.cancel()
        self._demand = None

    async def _roster(self) -> dict[str, str]:
        return {address: f"worker {address}" for address in await self._client.nthreads()}

    def _submit(self, address: str, order: Order) -> Any:
        return self._client.submit(self._task, __version__, *order, key=self._new_key(), workers=[address], retries=0)

    async def _reply(self, task: Any, address: str) -> bytes | None:
        from distributed import KilledWorker

        try:
            reply = await task
        except (KilledWorker, futures.CancelledError, OSError):
            return None
        if isinstance(reply, str):
            raise ValueError(
                f"worker {address} {reply}, and this process runs pgac_jax {__version__}; install the same"
            )
        return reply

    def _new_key(self) -> str:
        return f"pgac-{uuid.uuid4().hex}"

    def _start(self, work: Coroutine[Any, Any, Result]) -> "futures.Future[Result]":
        """In the client's own thread, so that no silent host can block the caller."""
        try:
            self._require_scheduler()
        except ConnectionError:
            work.close()
            raise
        loop: Any = self._client.loop
        return asyncio.run_coroutine_threadsafe(work, loop.asyncio_loop)

    def _ask(self, question: Coroutine[Any, Any, Result]) -> Result:
        answer = self._start(question)
        try:
            for _ in range(round(SILENCE_SECONDS / POLL_SECONDS)):  # counted, so a pause of this process is no silence
                if futures.wait([answer], POLL_SECONDS).done:
                    self._require_scheduler(not isinstance(answer.exception(), OSError))
                    return answer.result()
                self._require_scheduler()
        finally:
            answer.cancel()
        raise ConnectionError(f"the Dask scheduler has not answered for {SILENCE_SECONDS:.0f} s")

    def _require_scheduler(self, answered: bool = True) -> None:
        if not answered or self._client.status != "running":
            raise ConnectionError("the Dask scheduler has stopped, or the connection to it was lost")


def _task() -> Callable[..., bytes | str | None]:
    """A local function travels by value, so it also runs on a worker with another release or with none, and says so."""

    def pgac(release: str, terms: str, pickled: bytes | None) -> bytes | str | None:
        try:
            from pgac_jax.version import __version__ as installed

            if installed != release:
                return f"runs pgac_jax {installed}"
            from pgac_jax.engine.cluster.job import fill
        except ImportError as error:
            return f"lacks this release ({error})"
        return fill(terms, pickled)

    return pgac


@contextlib.contextmanager
def connected(scheduler: str, patience: Patience) -> Iterator["Client"]:
    """A client of the scheduler at this address, or of the one that this scheduler file names."""
    from distributed import Client, Security
    from distributed.comm.core import connect

    from .servers import quiet_logs

    address = _address_of(scheduler, patience)
    reach(Address.parse(address.rpartition("://")[2], "--scheduler"), "the scheduler", patience).close()

    async def greet() -> None:
        await (await connect(address, **Security().get_connection_args("client"))).close()

    with quiet_logs():
        try:
            asyncio.run(asyncio.wait_for(greet(), ANSWER_SECONDS))  # a client would wait for ever for a stranger
            client = Client(address, set_as_default=False, timeout=ANSWER_SECONDS)
        except Exception:  # a stranger's answer fails in any way
            raise ConnectionError(
                f"no Dask scheduler lets this process in at {address}; "
                "check the address, and for a scheduler with TLS the certificates in Dask's configuration"
            ) from None
        try:
            yield client
        finally:
            with contextlib.suppress(OSError):
                client.close(timeout=1)  # pyright: ignore[reportArgumentType]


def _address_of(scheduler: str, patience: Patience) -> str:
    file = Path(scheduler).expanduser()
    if "://" in scheduler or (scheduler.rpartition(":")[2].isdecimal() and ":" in scheduler and not file.exists()):
        return scheduler
    while not (file.exists() and (text := file.read_bytes()).strip()):  # a scheduler writes it once it has started
        patience.wait_for(f"the scheduler file {file}")
        time.sleep(POLL_SECONDS)
    try:
        return str(json.loads(text)["address"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"--scheduler: {file} is not a scheduler file, as `dask scheduler` writes") from None
