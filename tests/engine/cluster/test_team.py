"""Teams whose processes are threads here, with Dask's real servers on loopback."""

import asyncio
import socket
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import dask.config
import distributed
import numpy as np
import psutil
import pytest

from pgac_jax.engine.cluster import gpus, job, key, meeting, servers, team
from pgac_jax.engine.cluster.dispatch import hand_out
from pgac_jax.engine.cluster.meeting import Address, Patience
from pgac_jax.engine.cluster.team import Team
from tests.helpers import free_port

pytestmark = pytest.mark.timeout(120)


@pytest.fixture
def address():
    # Threads restore the settings that they share in any order.
    with servers.quiet_logs(), dask.config.set(servers._CONFIGURATION):
        yield Address("127.0.0.1", free_port())


def together(address, work, places=((0, 3), (1, 3), (2, 3)), seconds=60):
    """What `work(team)` returns or raises in each member."""

    def member(place):
        try:
            with Team(*place[:2]) as one:
                one._facts.update(*place[2:])
                one.meet(address, Patience(seconds))
                return work(one)
        except (ValueError, OSError) as error:
            return error

    with ThreadPoolExecutor(len(places)) as pool:
        return list(pool.map(member, places))


class Counting:
    """Stands in for an experiment."""

    width, workers, engine, batching = 4, 1, "tiles", (None, 64)

    def __init__(self, trials, engine, share):
        assert (engine, share) == self.batching

    def prepare(self):
        pass

    def run(self, start, stop, advance):
        return {"trial": np.arange(start, stop)}


def test_a_team_shares_the_trials_through_one_port_and_all_get_the_result(address, monkeypatch):
    def work(one):
        if one.index:
            return one.follow("study", [{}])
        pool = one.lead("study", [{}])
        assert sorted(pool.workers().values()) == ["process 0", "process 1", "process 2"]
        replies = sorted(
            hand_out(pool, job.Job("study", [Counting], ["counting"]), [[(3, 100_000)]]), key=lambda pair: pair[0]
        )
        assert (np.concatenate([reply.arrays["trial"] for _, reply in replies]) == np.arange(3, 100_000)).all()
        assert not one._servers.scheduler.rpc.open  # it has called no worker
        one.dismiss(["rows"])

    monkeypatch.setattr(job, "Experiment", Counting)
    monkeypatch.setenv("PGAC_ENGINE", "vmap")  # the orders carry the batching of process 0
    assert together(address, work) == [None, ["rows"], ["rows"]]


def test_nothing_that_a_team_opens_lets_in_a_client_without_the_key(address):
    def listening():
        process = psutil.Process()
        connections = getattr(process, "net_connections", None) or process.connections  # its name before psutil 6
        return {each.laddr.port for each in connections() if each.status == psutil.CONN_LISTEN}

    async def identity(where, security):
        async with distributed.rpc(where, connection_args=security.get_connection_args("client"), timeout=0.3) as call:
            return await asyncio.wait_for(call.identity(), 10)

    before, other = listening(), distributed.Security.temporary()
    trusting = distributed.Security.temporary()
    with Team(0, 1) as one:
        one.meet(address, Patience(60))
        trusting.tls_ca_file = str(key.key_file())  # so that it is the server that refuses
        assert len(ports := listening() - before) == 2  # the scheduler's and the worker's, and none for HTTP
        with distributed.Client(f"tls://{address}", security=key.security(), set_as_default=False) as client:
            assert len(client.nthreads()) == 1
        for port in ports:
            for protocol, security in (("tls", other), ("tls", trusting), ("tcp", distributed.Security())):
                with pytest.raises(OSError):
                    asyncio.run(asyncio.wait_for(identity(f"{protocol}://127.0.0.1:{port}", security), 1))
    assert listening() <= before


def test_on_every_interface_dask_does_not_look_for_its_own_address(address, monkeypatch):
    bind = socket.socket.bind
    monkeypatch.setattr(socket.socket, "bind", lambda self, where: bind(self, (loopback(self), where[1])))
    monkeypatch.setattr("distributed.utils._get_ip", lambda *_, **__: pytest.fail("it looked"))
    monkeypatch.setattr(socket.socket, "getsockname", anywhere(socket.socket.getsockname))
    with Team(0, 2) as one:
        assert one.open(Address("node0", address.port)) == address.port


def loopback(connection):
    return "::1" if connection.family == socket.AF_INET6 else "127.0.0.1"


def anywhere(getsockname):
    return lambda self: ("0.0.0.0", getsockname(self)[1]) if self.family == socket.AF_INET else getsockname(self)


def test_racing_processes_make_one_private_key(configuration):
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: key.security() and key.key_file().read_bytes(), range(8)))) == 1
    assert [stat.S_IMODE(path.stat().st_mode) for path in (configuration, *configuration.iterdir())] == [0o700, 0o600]


def test_a_key_that_is_open_or_damaged_is_refused():
    key.security()
    key.key_file().chmod(0o644)
    with pytest.raises(PermissionError, match="chmod 600"):
        key.security()
    key.key_file().chmod(0o600)
    key.key_file().write_text("half")
    with pytest.raises(ValueError, match="is damaged"):
        key.security()


def test_a_host_with_another_key_is_told_which_file_to_copy(address, monkeypatch, tmp_path):
    with Team(0, 2) as first:
        first.open(address)
        monkeypatch.setenv("PGAC_CONFIG_DIR", str(tmp_path / "other"))
        with pytest.raises(PermissionError, match="another key; copy its cluster.pem to .*other"), Team(1, 2) as second:
            second.meet(address, Patience(60))


def test_every_process_learns_why_process_0_failed(address):
    def work(one):
        if not one.index:
            raise OSError("the disk is full")
        one.follow("study", [])

    assert all("the disk is full" in str(error) for error in together(address, work))


def test_the_run_goes_on_when_another_process_fails(address, capsys):
    def work(one):
        if one.index == 2:
            raise OSError("the file is gone")
        if one.index:
            return one.follow("study", [])
        one.dismiss(sorted(one.lead("study", []).workers().values()))

    assert together(address, work)[1] == ["process 0", "process 1"]
    assert "lost process 2; the run goes on" in capsys.readouterr().err


def test_a_missing_process_is_named_to_those_that_came(address):
    with ThreadPoolExecutor() as pool, pytest.raises(TimeoutError) as raised, Team(0, 4) as first:
        first.open(address)
        third = pool.submit(together, address, None, [(2, 4)])
        while not first._members():
            threading.Event().wait(0.01)
        first.meet(address, Patience(0))
    for error in (raised.value, *third.result()):
        assert f"waiting for processes 1, 3 to join at {address}" in str(error)


def test_a_long_wait_says_once_what_it_is_for(address, monkeypatch, capsys):
    monkeypatch.setattr(meeting, "QUIET_SECONDS", 0.1)
    with pytest.raises(TimeoutError, match=f"process 0 at {address}"), Team(1, 2) as one:
        one.meet(address, Patience(1))
    assert capsys.readouterr().err.count(str(address)) == 1


@pytest.mark.parametrize(
    ("places", "message"),
    [
        (((0, 2), (1, 3)), "has --processes"),
        (((0, 3), (1, 3), (1, 3)), "two processes have"),
        (((0, 2), (1, 2, {"release": "9.9"})), "process 1 runs pgac_jax 9.9"),
        (((0, 2), (1, 2)), "processes 0 and 1 were given different studies"),
    ],
)
def test_processes_that_disagree_all_stop(address, places, message):
    def work(one):
        return one.follow("another", []) if one.index else one.lead("study", [])

    assert all(message in str(error) for error in together(address, work, places))


@pytest.mark.parametrize("index", [0, 1])
def test_a_port_of_another_program_is_reported(address, index, monkeypatch):
    monkeypatch.setattr(servers, "ANSWER_SECONDS", 0.1)
    with socket.create_server(address), pytest.raises(OSError, match="is in use"), Team(index, 2) as one:
        one.meet(address, Patience(20))


def test_a_stranger_does_not_disturb_the_meeting(address):
    with Team(0, 1) as one:
        one.open(address)
        with socket.create_connection(address) as stranger:
            stranger.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert len(one.meet(address, Patience(60))) == 1


def test_the_silence_of_process_0_is_a_loss(address, monkeypatch):
    def work(one):
        if one.index:
            try:
                monkeypatch.setattr(team, "SILENCE_SECONDS", 0.5)
                one._servers.read_notice = lambda: asyncio.sleep(60)
                one.follow("study", [])
            finally:
                noticed.set()
        noticed.wait()

    noticed = threading.Event()
    assert "has fallen silent (process 0)" in str(together(address, work, ((0, 2), (1, 2)))[1])


@pytest.mark.parametrize(
    ("hosts", "count", "expected"),
    [("aaa", 7, ["0,3,6", "1,4", "2,5"]), ("aba", 4, ["0,2", None, "1,3"]), ("aaa", 2, ["0", "1", "0"])],
)
def test_processes_on_one_host_divide_its_gpus(address, monkeypatch, hosts, count, expected):
    own = threading.local()

    def member(index):
        own.host, own.devices = hosts[index], None
        with Team(index, 3) as one:
            gpus.divide_gpus(one.meet(address, Patience(60)), index)
            one.follow("study", []) if index else (one.lead("study", []), one.dismiss(None))
        return own.devices

    variables = {"CUDA_VISIBLE_DEVICES": ",".join(f"GPU-{k}" for k in range(count))}
    monkeypatch.setattr(gpus, "os", SimpleNamespace(environ=variables))
    monkeypatch.setattr(gpus, "socket", SimpleNamespace(gethostname=lambda: own.host))
    monkeypatch.setattr(gpus, "_show_only", lambda devices: setattr(own, "devices", devices))
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(member, range(3))) == expected
    assert ("XLA_PYTHON_CLIENT_PREALLOCATE" in variables) == (count < 3)
