import array
import gc
import io
from concurrent.futures import ThreadPoolExecutor

import bounded_incoherence as bi
import numpy as np
import pytest

MIB = 1 << 20


@pytest.mark.parametrize(
    "value",
    [
        b"",
        b"abc",
        bytearray(5000),
        memoryview(b"abcdef")[2:],
        array.array("d", [1.5, 2.5]),
        np.arange(24, dtype=np.float16).reshape(2, 3, 4),
        np.asfortranarray(np.arange(6).reshape(2, 3)),
        np.array(7),
        np.zeros((0, 3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_another_node_reads_any_contiguous_buffer(nodes, value):
    writer, reader = (bi.Store(node, "kv") for node in nodes)
    assert reader.get("é") is None
    assert writer.put("é", value)
    assert not reader.put("é".encode(), b"other")
    assert bytes(reader.get("é".encode())) == bytes(memoryview(value))


def test_a_view_is_read_only_and_no_copy(node):
    store = bi.Store(node, "kv")
    store.put("k", b"abcdef")
    view, (start, end) = store.get("k"), store.address_range()
    numbers = np.frombuffer(view, np.uint8)
    assert start <= numbers.ctypes.data == view.address == store.get("k").address < end
    assert view.readonly and not numbers.flags.writeable
    assert (len(view), view[-1], view[1:3]) == (6, ord("f"), b"bc")
    assert view == b"abcdef" and view != b"abc" and view != 3
    with pytest.raises(TypeError):
        view[0] = 1
    with pytest.raises(TypeError):
        io.BytesIO(b"x").readinto(view)
    with pytest.raises(ValueError):
        numbers.flags.writeable = True


def test_copy_to_checks_its_destination(node):
    store, target = bi.Store(node, "kv"), bytearray(3)
    store.put("k", b"abc")
    store.get("k").copy_to(target)
    assert target == b"abc"
    with pytest.raises(bi.UsageError, match="3 bytes to a buffer of 2"):
        store.get("k").copy_to(bytearray(2))
    with pytest.raises(TypeError, match="read-only"):
        store.get("k").copy_to(store.get("k"))
    store.put("word", b"12345678")
    with pytest.raises(TypeError, match="Python objects"):
        store.get("word").copy_to(np.empty(1, object))


@pytest.mark.parametrize(
    "keep",
    [
        lambda view: view,
        lambda view: view[:],
        lambda view: np.frombuffer(view, np.uint8),
        # It keeps the object, but not its export.
        lambda view: np.ndarray(MIB, np.uint8, buffer=view),
    ],
)
def test_what_is_made_from_a_view_outlives_removal_and_closing(node, keep):
    store, pool = bi.Store(node, "kv", capacity=8 * MIB), node.pool
    store.put("k", b"\1" * MIB)
    kept = keep(store.get("k"))
    assert store.remove("k")
    for number in range(100):
        store.put(str(number), bytes(MIB))
    assert store.stats()["evictions"] > 80
    node.close()
    gc.collect()
    assert bytes(kept) == b"\1" * MIB
    with pool.join() as other:
        assert len(other.members()) == 2
        del kept
        assert other.members() == [other.id]


def test_batches(nodes):
    writer, reader = (bi.Store(node, "kv") for node in nodes)
    assert writer.put_many([("a", b"1"), (b"b", b"2"), ("a", b"3")]) == [True, True, False]
    assert reader.get_many(iter(["b", "c", "a"])) == [b"2", None, b"1"]
    assert reader.contains_many(["a", "c"]) == [True, False]
    assert sorted(reader.keys()) == [b"a", b"b"]
    assert reader.remove_many(["a", "c"]) == [True, False]
    assert "a" not in reader and "b" in reader


def test_bad_arguments_change_nothing(node):
    store = bi.Store(node, "kv", capacity=MIB, eviction=False)
    for error, text, call in [
        (TypeError, "str or bytes, not int", lambda: store.put(1, b"")),
        (TypeError, "bytes-like", lambda: store.put("k", "text")),
        (TypeError, "several keys", lambda: store.get_many("key")),
        (TypeError, "bytes-like", lambda: store.put_many([("k", b""), ("l", 1)])),
        (UnicodeError, "surrogate", lambda: store.get("\ud800")),
        (BufferError, "not contiguous", lambda: store.put("k", np.arange(8)[::2])),
        (BufferError, "not contiguous", lambda: store.put("k", np.arange(8)[::-1])),
        (bi.UsageError, "4096", lambda: store.put("k" * 5000, b"")),
        (bi.UsageError, "does not fit", lambda: store.put("k", bytes(2 * MIB))),
        (bi.Error, None, lambda: store.reserve("k", 2**64 - 1)),
        (OverflowError, None, lambda: store.reserve("k", -1)),
        (bi.UsageError, "seconds", lambda: store.follow("k", float("nan"))),
        (bi.UsageError, "capacity", lambda: bi.Store(node, "kv", capacity=2 * MIB)),
    ]:
        with pytest.raises(error, match=text):
            call()
    assert store.keys() == []
    store.put("all", bytes(MIB))
    with pytest.raises(bi.FullError, match="eviction is off"):
        store.put("k", b"more")


def test_a_false_length_hint_is_not_allocated(node):
    class Boastful:
        def __iter__(self):
            return self

        def __next__(self):
            raise StopIteration

        def __length_hint__(self):
            return 1 << 55

    assert bi.Store(node, "kv").get_many(Boastful()) == []


@pytest.mark.parametrize(
    "export", [lambda view: view, memoryview, lambda view: np.ndarray(4, np.uint8, buffer=view)]
)
def test_sealing_refuses_while_the_buffer_is_in_use(nodes, export):
    writer, reader = (bi.Store(node, "kv") for node in nodes)
    reservation = writer.reserve("k", 4)
    exported = export(reservation.buffer())
    for call in (reservation.seal, lambda: reservation.publish(1)):
        with pytest.raises(BufferError, match="still in use"):
            call()
    memoryview(exported)[:] = b"abcd"
    del exported
    assert reservation.seal()
    assert reader.get("k") == b"abcd"
    assert writer.reserve("k", 4) is None
    for call in (reservation.seal, reservation.buffer):
        with pytest.raises(bi.ClosedError):
            call()


def test_a_reservation_seals_unless_its_block_raises(node):
    store = bi.Store(node, "kv")
    with store.reserve("good", 3) as reservation:
        io.BytesIO(b"abc").readinto(reservation.buffer())
    with pytest.raises(ZeroDivisionError), store.reserve("bad", MIB) as reservation:
        buffer = reservation.buffer()
        raise ZeroDivisionError
    assert store.get_many(["good", "bad"]) == [b"abc", None]
    assert store.stats()["reserved_bytes"] == MIB
    del buffer
    assert store.stats()["reserved_bytes"] == 0


def test_a_reader_follows_a_value_as_it_is_filled(nodes):
    writer, reader = (bi.Store(node, "kv") for node in nodes)
    assert reader.follow("k", 0) is None
    reservation = writer.reserve("k", 6)
    reservation.buffer()[:3] = b"abc"
    reservation.publish(3)
    assert len(reservation.buffer()) == 3
    arriving = reader.follow("k")
    start = arriving.wait_for(3)
    with pytest.raises(bi.TimedOutError):
        arriving.wait_for(len(arriving), 0.01)
    reservation.abort()
    with pytest.raises(bi.PeerGoneError):
        arriving.wait_for(6)
    assert start == b"abc"


def test_prefault_changes_no_value(node):
    store = bi.Store(node, "kv")
    store.put("k", b"abc")
    store.prefault()
    assert store.get("k") == b"abc"


def test_closing_under_busy_threads(node):
    store = bi.Store(node, "kv", capacity=4 * MIB)

    def work(byte):
        with pytest.raises(bi.ClosedError):
            for number in range(1_000_000):
                key, value = f"{byte}-{number}", bytes([byte]) * 50_000
                store.put(key, value)
                assert store.get(key) in (None, value)
                if number == 100:
                    node.close()

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(work, range(4)))


@pytest.mark.parametrize("dtype", [object, "T", [("a", "i4"), ("b", object)]])
def test_pointers_are_not_stored(node, dtype):
    with pytest.raises(TypeError, match="Python objects"):
        bi.Store(node, "kv").put("k", np.zeros(3, dtype))


def test_dates_go_both_ways_and_a_transposed_destination_is_refused(node):
    store, days = bi.Store(node, "kv"), np.arange(6).astype("datetime64[D]").reshape(2, 3)
    assert store.put_many({"k": days.T}) == [True]
    view, copy = store.get("k"), np.empty((3, 2), days.dtype)
    view.copy_to(copy)
    assert (copy == days.T).all() and (view.nbytes, view.tobytes()) == (48, days.T.tobytes())
    with pytest.raises(BufferError, match="C's order"):
        view.copy_to(copy.T)
