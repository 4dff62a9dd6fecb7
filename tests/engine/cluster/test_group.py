"""Groups whose processes are threads here, on real loopback sockets."""

import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from pgac_jax.engine.cluster import gpus, link, meeting
from pgac_jax.engine.cluster.group import Group
from pgac_jax.engine.cluster.meeting import Address, Patience, meet
from pgac_jax.engine.cluster.shares import dismiss, follow, run_shared
from tests.helpers import free_port

pytestmark = pytest.mark.timeout(60)


@pytest.fixture
def address():
    return Address("127.0.0.1", free_port())


def together(address, work, places=((0, 3), (1, 3), (2, 3)), seconds=20):
    """What `work(group)` returns or raises in each member."""

    def member(place):
        try:
            with Group(*place) as group:
                meet(group, address, Patience(seconds))
                return work(group)
        except (ValueError, OSError) as error:
            return error

    with ThreadPoolExecutor(len(places)) as pool:
        return list(pool.map(member, places))


def test_shares_are_whole_batches_and_cover_each_trial_once(address):
    asked, ranges = [], [(0, 24), (3, 5), (7, 30), (9, 13), (0, 1_000_000)]

    def run(start, stop, advance):
        asked.append((start, stop))
        return {"trial": np.arange(start, stop)}

    def work(group):
        experiments = [SimpleNamespace(layout=SimpleNamespace(width=4), run=run)]
        if group.index:
            return follow(group, experiments)
        for start, stop in ranges:
            assert (run_shared(group, experiments, 0, start, stop)["trial"] == np.arange(start, stop)).all()
        dismiss(group, ["rows"])

    assert together(address, work) == [None, ["rows"], ["rows"]]
    assert sorted(asked[:3]) == [(0, 8), (8, 16), (16, 24)]
    assert all(stop % 4 == 0 or stop in dict(ranges).values() for _, stop in asked)


@pytest.mark.parametrize("failing", [0, 2])
def test_every_process_learns_why_one_failed(address, failing):
    joined = threading.Barrier(3)

    def work(group):
        joined.wait()
        if group.index == failing:
            raise OSError("the disk is full")
        group.receive(0 if group.index else 1)

    assert all("the disk is full" in str(error) for error in together(address, work))


def test_a_missing_process_is_named_to_those_that_came(address):
    for error in together(address, lambda group: group.receive(0), ((0, 4), (2, 4)), seconds=1):
        assert f"waiting for processes 1, 3 to join at {address}" in str(error)


def test_a_long_wait_says_once_what_it_is_for(address, monkeypatch):
    monkeypatch.setattr(meeting, "_QUIET_SECONDS", 0)
    told = []
    with pytest.raises(TimeoutError, match=f"process 0 at {address}"):
        meet(Group(1, 2), address, Patience(0.5, told.append))
    assert len(told) == 1 and str(address) in told[0]


@pytest.mark.parametrize(
    ("places", "message"), [(((0, 2), (1, 3)), "has --processes"), (((0, 3), (1, 3), (1, 3)), "two processes have")]
)
def test_flags_that_disagree_stop_every_process(address, places, message):
    assert all(message in str(error) for error in together(address, lambda group: group.receive(0), places))


@pytest.mark.parametrize("index", [0, 1])
def test_a_port_of_another_program_is_reported(address, index, monkeypatch):
    monkeypatch.setattr(meeting, "_ANSWER_SECONDS", 0.1)
    with socket.create_server(address), pytest.raises(OSError, match="is in use"):
        meet(Group(index, 2), address, Patience(20))


def test_a_stranger_does_not_disturb_the_meeting(address):
    with meeting.listen(address) as server, socket.create_connection(address) as stranger, ThreadPoolExecutor() as pool:
        stranger.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        with Group(0, 2) as leader, Group(1, 2) as follower:
            pool.submit(meeting.call, follower, address, Patience(20)).add_done_callback(
                lambda _: follower.send(0, b"here")
            )
            meeting.admit(leader, server, address, Patience(20))
            assert leader.receive(1) == b"here"


def test_silence_is_a_loss_and_a_busy_process_is_not(address, monkeypatch):
    def work(group):
        if group.index:
            threading.Event().wait(1.0)
            group.send(0, b"late")
            return group.receive(0)
        group.broadcast(group.receive(1))

    monkeypatch.setattr(link, "SILENCE_SECONDS", 0.5)
    monkeypatch.setattr(link, "_PULSE_SECONDS", 0.02)
    assert together(address, work, ((0, 2), (1, 2))) == [None, b"late"]
    with socket.create_server(address), Group(1, 2) as group, pytest.raises(ConnectionError, match="has not answered"):
        group.add(0, socket.create_connection(address))
        group.receive(0)


@pytest.mark.parametrize(
    ("hosts", "count", "expected"),
    [("aaa", 7, ["0,3,6", "1,4", "2,5"]), ("aba", 4, ["0,2", None, "1,3"]), ("aaa", 2, ["0", "1", "0"])],
)
def test_processes_on_one_host_divide_its_gpus(address, monkeypatch, hosts, count, expected):
    own = threading.local()

    def work(group):
        own.host, own.devices = hosts[group.index], None
        gpus.divide_gpus(group)
        return own.devices

    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": ",".join(f"GPU-{k}" for k in range(count))})
    monkeypatch.setattr(socket, "gethostname", lambda: own.host)
    monkeypatch.setattr(gpus, "_show_only", lambda devices: setattr(own, "devices", devices))
    assert together(address, work) == expected
    assert ("XLA_PYTHON_CLIENT_PREALLOCATE" in os.environ) == (count < 3)
