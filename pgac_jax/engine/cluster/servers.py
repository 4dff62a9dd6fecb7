"""A team's Dask scheduler and workers. They run in a thread of each process, and speak nothing but mutual TLS."""

import asyncio
import contextlib
import errno
import logging
import os
import ssl
import threading
import time
import warnings
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

import dask.config
from distributed import Client, Scheduler, Worker, get_worker
from distributed.versions import VersionMismatchWarning

from .job import Order, fill
from .key import key_file, security
from .meeting import ANSWER_SECONDS, SILENCE_SECONDS, Address, Patience, reach
from .pool import Pool

Result = TypeVar("Result")
Facts = dict[str, Any]  # what a process says of itself

_TOPIC = "pgac"
_CLOSING_SECONDS = 5.0
_CONFIGURATION = {
    "distributed.admin.low-level-log-length": 0,  # or the scheduler would keep the last 1,000 replies
    "distributed.scheduler.worker-ttl": None,  # a silent process gets no work, but may come back
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
_LOGGERS = ("distributed", "tornado", "asyncio")


@contextlib.contextmanager
def quiet_logs() -> Iterator[None]:
    """Dask logs dozens of lines for each failure that we report in one."""
    names = [name for name in list(logging.root.manager.loggerDict) if name.partition(".")[0] in _LOGGERS]
    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, names):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


class _WithoutHttp:
    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        """Dask opens an HTTP port even without a dashboard."""


class _Scheduler(_WithoutHttp, Scheduler):
    async def listen(self, *arguments: Any, **options: Any) -> None:
        # On all interfaces, Dask would otherwise look for its own address by aiming a socket at a public host.
        await super().listen(*arguments, **options, default_host="127.0.0.1")


class _Worker(_WithoutHttp, Worker):
    pass


class Servers(contextlib.ExitStack):
    """This process's worker, and in process 0 the scheduler. Leaving the context closes them."""

    scheduler: Scheduler
    worker: Worker

    def __enter__(self) -> "Servers":
        self._security = security()
        self.enter_context(quiet_logs())
        self.enter_context(dask.config.set(_CONFIGURATION))
        self._loop, self._ended = asyncio.new_event_loop(), asyncio.Event()
        thread = threading.Thread(target=self._serve, name="pgac-dask", daemon=True)
        thread.start()
        self.callback(thread.join, _CLOSING_SECONDS)
        self.callback(self._loop.call_soon_threadsafe, self._ended.set)
        return self

    def start(self, work: Coroutine[Any, Any, Any]) -> None:
        self.callback(asyncio.run_coroutine_threadsafe(work, self._loop).cancel)

    def run(self, work: Coroutine[Any, Any, Result]) -> Result:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def start_scheduler(self, address: Address) -> Address:
        """Returns where this host reaches it.

        It listens on every interface unless the address is a loopback one: a host's name may mean loopback to it alone.
        """
        where = Address(address.host if address.is_loopback else "", address.port)

        async def start() -> Scheduler:
            options = {"protocol": "tls", "security": self._security, "dashboard": False}
            return await _Scheduler(host=f"tls://{where}", port=where.port, **options)

        try:
            self.scheduler = self.run(start())
        except (OSError, RuntimeError) as error:
            code = getattr(error.__cause__ or error, "errno", None) or errno.EINVAL
            why = "the port is in use" if code == errno.EADDRINUSE else os.strerror(code)
            raise OSError(f"cannot listen at {address}: {why}; give every process another --coordinator") from None
        self.callback(self._close, self.scheduler.close)
        return Address(where.host or "127.0.0.1", self.scheduler.port)

    def start_worker(self, address: Address, facts: Callable[[], Facts], patience: Patience) -> None:
        """The facts go to the scheduler with every heartbeat."""
        own_host = self._greet(address, patience)

        async def start() -> Worker:
            options = {"nthreads": 1, "memory_limit": 0, "dashboard": False, "death_timeout": SILENCE_SECONDS}
            options |= {"host": f"tls://{Address(own_host, 0)}", "protocol": "tls", "security": self._security}
            return await _Worker(f"tls://{address}", metrics={_TOPIC: lambda _: facts()}, **options)

        try:
            self.worker = self.run(start())
        except (OSError, RuntimeError):
            raise ConnectionError(f"process 0 at {address} stopped while this process was joining it") from None
        self.callback(self._close, lambda: self.worker.close(executor_wait=False))

    async def members(self) -> dict[str, Facts]:
        """In process 0: the workers that were heard from lately, by their addresses."""
        lately = time.time() - SILENCE_SECONDS
        workers = [state for state in self.scheduler.workers.values() if state.last_seen > lately]
        return {state.address: state.metrics[_TOPIC] for state in workers if _TOPIC in state.metrics}

    async def post(self, notice: dict[str, Any]) -> None:
        self.scheduler.set_metadata([_TOPIC], notice)

    async def read_notice(self) -> Any:
        return await self.worker.scheduler.get_metadata(keys=[_TOPIC], default={})

    def pool(self, study: str) -> Pool:
        """In process 0: the processes that have read this study."""
        with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):
            client = Client(self.worker.scheduler.address, security=self._security, set_as_default=False)
        self.callback(client.close)
        return _TeamPool(client, self, study)

    def _greet(self, address: Address, patience: Patience) -> str:
        """This host's address as process 0 sees it. Dask itself would try a wrong key or program again and again."""
        context = self._security.get_connection_args("worker")["ssl_context"]
        with reach(address, "process 0", patience) as plain:
            own_host = plain.getsockname()[0]
            plain.settimeout(ANSWER_SECONDS)
            try:
                context.wrap_socket(plain).close()
            except ssl.SSLCertVerificationError:
                raise PermissionError(
                    f"process 0 at {address} has another key; copy its {key_file().name} to {key_file()} on this host"
                ) from None
            except OSError:
                raise ConnectionError(
                    f"the port of {address} is in use, but not by process 0 of a study with this release; "
                    "install the same on every host, or give every process another --coordinator"
                ) from None
        return own_host

    def _serve(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._ended.wait())

    def _close(self, close: Callable[[], Coroutine[Any, Any, Any]]) -> None:
        with contextlib.suppress(Exception):  # the other end may be gone, in any way
            asyncio.run_coroutine_threadsafe(close(), self._loop).result(_CLOSING_SECONDS)


class _TeamPool(Pool):
    """Replies come as events, through the worker's own connection. To fetch a result the scheduler would call the
    worker, and every host would need an open port."""

    def __init__(self, client: Client, servers: Servers, study: str) -> None:
        super().__init__(client)
        self._servers, self._study = servers, study
        self._replies: dict[str, asyncio.Future[bytes | None]] = {}
        client.subscribe_topic(_TOPIC, self._deliver)

    def workers(self) -> dict[str, str]:
        members = self._servers.run(self._servers.members()).items()
        return {address: f"process {facts['index']}" for address, facts in members if facts["study"] == self._study}

    def _submit(self, address: str, order: Order) -> Any:
        return self._client.submit(_fill_and_publish, *order, key=self._new_key(), workers=[address], retries=0)

    async def _reply(self, task: Any, address: str) -> bytes | None:
        try:
            return await self._slot(task.key)
        finally:
            del self._replies[task.key]

    def _slot(self, key: str) -> asyncio.Future[bytes | None]:
        return self._replies.setdefault(key, asyncio.get_running_loop().create_future())

    def _deliver(self, event: tuple[float, tuple[str, bytes | None]]) -> None:
        key, reply = event[1]
        if not (slot := self._slot(key)).done():
            slot.set_result(reply)


def _fill_and_publish(terms: str, pickled: bytes | None) -> None:
    worker = get_worker()
    worker.log_event(_TOPIC, (worker.get_current_task(), fill(terms, pickled)))
