import random
from collections.abc import MutableMapping

import bounded_incoherence as bi
import pytest

KINDS = pytest.mark.parametrize("kind", [bi.HashMap, bi.OrderedMap])


@KINDS
@pytest.mark.parametrize("key", [str, bytes])
@pytest.mark.parametrize("value", [str, bytes])
def test_a_map_behaves_as_a_dict(node, kind, key, value):
    def make(type, text):
        return text if type is str else text.encode()

    ours, model, chance = kind(node, "map", key, value), {}, random.Random(1)
    assert isinstance(ours, MutableMapping) and not ours
    for step in range(300):
        k = make(key, "é\0" * chance.randrange(30))
        v = make(value, "ü" * chance.randrange(200))
        assert (k in ours, ours.get(k), ours.get(k, 5)) == (
            k in model,
            model.get(k),
            model.get(k, 5),
        )
        if step % 3 == 0:
            assert ours.pop(k, None) == model.pop(k, None)
        elif step % 3 == 1:
            assert ours.setdefault(k, v) == model.setdefault(k, v)
        else:
            ours[k] = model[k] = v
    assert ours and ours == model and len(ours) == len(model)
    assert sorted(ours) == sorted(model) and sorted(ours.values()) == sorted(model.values())
    k, v = ours.popitem()
    assert model[k] == v
    for call in (ours.__getitem__, ours.__delitem__, ours.pop):
        with pytest.raises(KeyError):
            call(k)
    ours.clear()
    assert len(ours) == 0


@KINDS
def test_a_reader_is_stale_until_its_engine_runs(nodes, kind):
    writer, reader = (kind(node, "map", str, str) for node in nodes)
    writer["k"] = "v"
    assert "k" not in reader
    nodes[1].reader_engine()
    assert reader["k"] == "v"
    with pytest.raises(bi.UsageError, match="only node 0"):
        reader["k"] = "w"


@KINDS
def test_update_is_all_or_nothing(node, kind):
    ours = kind(node, "map", str, bytes)
    ours.update({"a": b"1"}, b=b"2")
    ours.update([("c", b"3")])
    with pytest.raises(TypeError):
        ours.update({"d": b"4", "e": "text"})
    with pytest.raises(bi.FullError):
        ours.update({"d": b"4", "e": bytes(64 << 20)})
    assert ours == {"a": b"1", "b": b"2", "c": b"3"}


@KINDS
def test_entries_may_go_during_iteration(node, kind):
    ours = kind(node, "map", str, str)
    ours.update(a="1", b="2")
    seen = []
    for item in ours.items():
        ours.clear()
        seen.append(item)
    assert sorted(seen) == [("a", "1"), ("b", "2")]


def test_ranges(node):
    ours = bi.OrderedMap(node, "map", str, str)
    ours.update(c="3", a="1", b="2")
    assert (list(ours), list(reversed(ours))) == (["a", "b", "c"], ["c", "b", "a"])
    assert ours.range("b") == [("b", "2"), ("c", "3")]
    assert ours.range(stop="b") == [("a", "1")]
    assert ours.range("c", "a") == []


def test_roots_have_rusts_types(node):
    bi.HashMap(node, "map", str, bytes, create=True)
    with pytest.raises(bi.UsageError, match=r"HashMap<str,\[u8\]>, not OrderedMap<\[u8\],str>"):
        bi.OrderedMap(node, "map", bytes, str)
    with pytest.raises(bi.ExistsError):
        bi.HashMap(node, "map", str, bytes, create=True)
    with pytest.raises(bi.NotFoundError):
        bi.HashMap(node, "other", str, bytes, create=False)
    with pytest.raises(TypeError, match="str or bytes"):
        bi.HashMap(node, "other", str, int)


@pytest.mark.parametrize(
    ("dtype", "first", "second"),
    [(None, -1, 2**62), (None, 0.1, 2.5), ("u64", 0, 2**64 - 1), ("f32", 0.5, 1.5), ("i32", 1, -1)],
)
def test_cells(nodes, dtype, first, second):
    writer, reader = (bi.Cell(node, "cell", first, dtype=dtype) for node in nodes)
    writer.set(second)
    assert reader.get() == first
    nodes[1].reader_engine()
    assert reader.get() == second


def test_a_cell_refuses_what_it_cannot_hold(node):
    cell = bi.Cell(node, "cell", 1, dtype="u32")
    with pytest.raises(OverflowError):
        cell.set(2**32)
    with pytest.raises(TypeError):
        cell.set(1.5)
    with pytest.raises(bi.UsageError, match="one of i32"):
        bi.Cell(node, "other", 1, dtype="bool")
    assert cell.get() == 1


def test_setdefault_finds_what_a_stale_reader_has_missed(nodes):
    first, second = (bi.HashMap(n, "map", str, str, lock=bi.Lock(n, "lock")) for n in nodes)
    assert "k" not in second
    assert (first.setdefault("k", "1"), second.setdefault("k", "2")) == ("1", "1")


def test_a_lock_must_be_the_structures_own(node):
    bi.HashMap(node, "map", str, str)
    with pytest.raises(bi.UsageError, match="lock"):
        bi.HashMap(node, "map", str, str, lock=bi.Lock(node, "lock"))


def test_a_successor_takes_over(nodes):
    (old, _), (ours, cell) = ((bi.HashMap(n, "map", str, str), bi.Cell(n, "n", 1)) for n in nodes)
    old["a"] = "1"
    with pytest.raises(bi.UsageError, match="node 0"):
        ours.take_over()
    nodes[0].kill()
    ours.take_over()
    cell.take_over()
    ours["b"] = "2"
    cell.set(2)
    assert (ours, cell.get()) == ({"a": "1", "b": "2"}, 2)


def test_a_name_can_be_removed_and_used_again(nodes):
    a, b = nodes
    old = bi.HashMap(a, "name", str, bytes)
    old["k"] = b"v"
    assert b.pool.names() == {"name": "HashMap<str,[u8]>"}
    assert (b.remove_name("name"), b.remove_name("name")) == (True, False)
    assert (b.pool.names(), old["k"], bi.Cell(b, "name", 3).get()) == ({}, b"v", 3)
