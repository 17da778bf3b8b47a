import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import bounded_incoherence as bi
import pytest


def test_the_lock_excludes_nodes_and_threads():
    nodes = bi.emulate(2, period=0.001)
    locks = [bi.Lock(node, "lock") for node in nodes]
    cells = [bi.Cell(node, "n", 0, lock=lock) for node, lock in zip(nodes, locks, strict=True)]

    def count(side):
        for _ in range(25):
            with locks[side]:
                cells[side].set(cells[side].get() + 1)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(count, [0, 1, 0, 1]))
    with locks[0]:
        assert cells[0].get() == 100


def test_any_node_writes_a_locked_map(nodes):
    first = bi.HashMap(nodes[0], "map", str, str, lock=bi.Lock(nodes[0], "lock"))
    bi.HashMap(nodes[1], "map", str, str)["b"] = "2"
    first["a"] = "1"
    assert first == {"a": "1", "b": "2"}


def test_misuse_of_a_lock_raises(nodes):
    lock, rival = (bi.Lock(node, "lock") for node in nodes)
    with lock, ThreadPoolExecutor(1) as thread:
        with pytest.raises(bi.UsageError):
            lock.acquire()
        with pytest.raises(bi.UsageError, match="does not hold"):
            thread.submit(lock.release).result()
        with pytest.raises(TimeoutError, match="node 0"):
            rival.acquire(timeout=0.15)
        nodes[0].close()
    assert rival.acquire(timeout=0) and rival.abandoned_by is None
    rival.release()


def test_a_lock_passes_on_from_a_dead_node_or_an_ended_thread(nodes):
    lock, rival = (bi.Lock(node, "lock") for node in nodes)
    thread = threading.Thread(target=rival.acquire)
    thread.start()
    thread.join()
    with lock:
        nodes[0].kill()
        with rival as held:
            assert held.abandoned_by == 0
    with pytest.raises(bi.EvictedError):
        lock.acquire()


def test_a_channel_keeps_order_through_a_small_ring(nodes):
    sender = bi.Sender(nodes[0], "jobs", 1, 256)
    receiver = bi.Receiver(nodes[1], "jobs", 0, 256)
    messages = [bytes([size]) * size for size in range(100)]
    with pytest.raises(bi.TimedOutError):
        receiver.recv(0)
    with pytest.raises(bi.UsageError):
        sender.send(bytes(1000))
    with ThreadPoolExecutor(1) as thread:
        received = thread.submit(lambda: [receiver.recv(60) for _ in messages])
        for message in messages:
            sender.send(message, 60)
        assert received.result() == messages
    nodes[0].close()
    with pytest.raises(bi.PeerGoneError):
        receiver.recv(60)


def held_lock(a, b):
    held = bi.Lock(b, "lock")
    with held:
        bi.Lock(a, "lock").acquire(timeout=60)


def full_channel(a, b):
    sender = bi.Sender(a, "jobs", b.id, 64)
    for _ in range(10):
        sender.send(bytes(64), 60)


def unseen_update(a, b):
    bi.Cell(a, "cell", 0).set(1)
    a.wait_until_visible(60)


def unfinished_value(a, b):
    reservation = bi.Store(b, "kv").reserve("k", 10)
    reservation.publish(0)
    bi.Store(a, "kv").follow("k").wait_for(10, 60)


def patient_node(a):
    return a.pool.join(emulated=True, timeout=60)


def write_under_a_held_lock(a, b):
    with patient_node(a) as node, bi.Lock(b, "lock"):
        bi.HashMap(node, "map", str, str, lock=bi.Lock(node, "lock"))["k"] = "v"


def put_that_an_idle_node_holds_up(a, b):
    with patient_node(a) as node:
        store = bi.Store(node, "kv")
        for number in range(100):
            store.put(str(number), bytes(8 << 20))


@contextmanager
def ctrl_c(handler):
    """Presses it until `handler` has run, since a write misses one that comes before its wait."""
    done = threading.Event()

    def press():
        while not done.wait(0.2):
            signal.raise_signal(signal.SIGINT)

    def handle_once(*arguments):
        if not done.is_set():
            done.set()
            handler(*arguments)

    previous, presser = signal.signal(signal.SIGINT, handle_once), threading.Thread(target=press)
    presser.start()
    try:
        yield
    finally:
        done.set()
        presser.join()
        signal.signal(signal.SIGINT, previous)


@pytest.fixture
def roomy():
    """As `nodes`, in a pool with a spare id."""
    with bi.Pool.anonymous(32 << 20, nodes=3) as pool:
        a, b = (pool.join(emulated=True, period=None) for _ in range(2))
    with a, b:
        yield a, b


@pytest.mark.parametrize(
    "wait",
    [
        held_lock,
        full_channel,
        unseen_update,
        unfinished_value,
        write_under_a_held_lock,
        put_that_an_idle_node_holds_up,
        lambda a, b: bi.Receiver(a, "jobs", b.id).recv(60),
        lambda a, b: a.wait_for_root("never", 60),
        lambda a, b: bi.Store(a, "kv").follow("never", 60),
    ],
)
def test_a_wait_releases_the_gil_and_answers_ctrl_c(roomy, wait):
    start = time.monotonic()
    with pytest.raises(KeyboardInterrupt), ctrl_c(signal.default_int_handler):
        wait(*roomy)
    # A wait that ignored the signal would be interrupted too, once it had timed out.
    assert time.monotonic() - start < 60


def test_a_write_goes_on_after_a_handler_that_does_not_raise(roomy):
    a, b = roomy
    held, handled = bi.Lock(b, "lock"), []

    def handler(*_):
        handled.append(held.release())

    with patient_node(a) as node:
        cell = bi.Cell(node, "cell", 0, lock=bi.Lock(node, "lock"))
        held.acquire()
        with ctrl_c(handler):
            cell.set(1)
        assert (cell.get(), len(handled)) == (1, 1)
