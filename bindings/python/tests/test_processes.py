import multiprocessing
import pickle
import subprocess
import sys
import time

import bounded_incoherence as bi
import pytest


def put_and_stay(pool):
    node = pool.join(1, emulated=True)
    bi.Store(node, "kv").put("k", b"from the child")
    bi.Cell(node, "ready", 1)
    time.sleep(120)


def test_a_spawned_process_shares_the_pool_and_its_values_outlive_it(tmp_path):
    pool = bi.Pool.create(tmp_path / "pool", 32 << 20, nodes=4)
    with pool.join(0, emulated=True) as node:
        child = multiprocessing.get_context("spawn").Process(target=put_and_stay, args=[pool])
        child.start()
        try:
            node.wait_for_root("ready", 100)
            assert node.members() == [0, 1]
        finally:
            child.kill()
            child.join()
        assert node.members() == [0]
        assert bi.Store(node, "kv").get("k") == b"from the child"
        with pytest.raises(TypeError, match="pickle"):
            pickle.dumps(node)
    pool.remove()
    assert not (tmp_path / "pool").exists()


FORK = """
import os, sys
import bounded_incoherence as bi

pool = bi.Pool.anonymous(32 << 20, nodes=4)
node, path = pool.join(), pool.path
store, lock, cell = bi.Store(node, "kv"), bi.Lock(node, "lock"), bi.Cell(node, "cell", 1)
names, sender = bi.HashMap(node, "map", str, str), bi.Sender(node, "jobs", 1)
store.put("k", b"abc")
view, arriving, reservation = store.get("k"), store.follow("k"), store.reserve("r", 3)
lock.acquire()
if os.fork() == 0:
    for call in [
        pool.join, node.members, store.keys, cell.get, lock.acquire, lock.release,
        reservation.buffer, reservation.seal, lambda: names.get("k"), lambda: sender.send(b""),
        lambda: bytes(view), lambda: arriving.wait_for(1), lambda: bi.Store(node, "kv"),
    ]:
        try:
            call()
            sys.exit(f"{call} did not raise")
        except bi.ForkedError:
            pass
    node.close()
    own = bi.Store(bi.Pool.open(path).join(), "kv")
    own.put("child", own.get("k"))
    sys.exit(0)
assert os.wait()[1] == 0
lock.release()
reservation.buffer()[:] = b"xyz"
assert reservation.seal() and node.members() == [0]
assert store.get_many(["child", "r"]) == [b"abc", b"xyz"]
"""

EXIT = """
import threading, time
import bounded_incoherence as bi

a, b = bi.emulate(2, period=0.001)
store, receiver = bi.Store(a, "kv"), bi.Receiver(a, "jobs", 1)
store.put("k", b"abc")
view, buffer = store.get("k"), store.reserve("r", 10).buffer()

def read():
    while True:
        store.get("k")

def hold_the_last_handle():
    with bi.Pool.anonymous(16 << 20).join(emulated=True) as node:
        bi.Lock(node, "lock").acquire()

for target in (read, receiver.recv, hold_the_last_handle):
    threading.Thread(target=target, daemon=True).start()
hold_the_last_handle()
time.sleep(0.3)
"""


@pytest.mark.parametrize("program", [FORK, EXIT], ids=["fork", "exit"])
def test_a_program_ends_cleanly(program):
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", program]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (ended.returncode, ended.stderr) == (0, "")


def test_errors_of_pools_and_nodes(tmp_path):
    path = tmp_path / "pool"
    with pytest.raises(FileNotFoundError):
        bi.Pool.open(path)
    (tmp_path / "text").write_text("no pool" * 1000)
    with pytest.raises(bi.PoolError):
        bi.Pool.open(tmp_path / "text")
    pool = bi.Pool.open_or_create(path, 16 << 20, nodes=1)
    assert (pool.path, pool.size, pool.nodes) == (path, 16 << 20, 1)
    with pool.join() as node:
        names = bi.HashMap(node, "map", str, str)
        for error, call in [
            (bi.ExistsError, lambda: bi.Pool.create(path, 16 << 20)),
            (bi.ExistsError, lambda: pool.join(0)),
            (bi.ExistsError, pool.remove),
            (bi.FullError, pool.join),
            (bi.UsageError, lambda: pool.join(7)),
            (bi.UsageError, lambda: pool.join(timeout=-1)),
            (bi.UsageError, lambda: bi.emulate(10**9)),
            (bi.NotFoundError, lambda: node.wait_for_root("never", 0)),
        ]:
            with pytest.raises(error):
                call()
    with pytest.raises(bi.ClosedError, match="the map is closed"):
        names.get("k")
    assert pool.join(timeout=float("inf")).id == 0


@pytest.mark.parametrize("kind", [bi.View, bi.Node, bi.Reservation, bi.Store, bi.HashMap])
def test_no_handle_can_be_made_empty(kind):
    for make in (kind, lambda: object.__new__(kind)):
        with pytest.raises(TypeError):
            make()


def test_a_relative_path_outlasts_chdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pool = bi.Pool.create("pool", 16 << 20)
    monkeypatch.chdir("/")
    assert pickle.loads(pickle.dumps(pool)).path == tmp_path / "pool"
    pool.remove()
    assert not (tmp_path / "pool").exists()
