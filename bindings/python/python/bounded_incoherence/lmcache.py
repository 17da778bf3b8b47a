"""An L2 adapter for LMCache, through which servers on several hosts share one store.

LMCache loads it as a plug-in:

    {"type": "plugin", "module_path": "bounded_incoherence.lmcache", "class_name": "L2Adapter",
     "adapter_params": {"path": "/dev/shm/kv", "size_gb": 16}}
"""

import itertools
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from lmcache.lmcache_native import Bitmap
from lmcache.logging import init_logger
from lmcache.v1.distributed.api import MemoryResidency, MemorySegment, MemoryTags, ObjectKey
from lmcache.v1.distributed.internal_api import L2StoreResult
from lmcache.v1.distributed.l2_adapters.base import AdapterUsage, L2AdapterInterface
from lmcache.v1.memory_management import MemoryObj
from lmcache.v1.platform import create_event_notifier

from . import Error, Pool, Store, TimedOutError, UsageError, View

logger = init_logger(__name__)
Result = TypeVar("Result")

# LMCache reuses a chunk's buffer once its read lock has expired, after 300 s unless set. So a store
# that a stopped server has kept in the queue must fail well before that, and not read the buffer.
_QUEUE_SECONDS = 10.0

_PARAMETERS: dict[str, tuple[type, ...]] = {
    "path": (str,),
    "size_gb": (int, float),
    "store": (str,),
    "capacity_gb": (int, float),
    "node_id": (int,),
    "workers": (int,),
    "prefault": (bool,),
    "emulated": (bool,),
    "timeout": (int, float),
}


def _check(parameters: dict[str, Any]) -> None:
    for name, value in parameters.items():
        if name not in _PARAMETERS:
            raise UsageError(f"adapter_params has {name!r}, and takes {', '.join(_PARAMETERS)}")
        if type(value) not in _PARAMETERS[name]:
            kinds = " or ".join(kind.__name__ for kind in _PARAMETERS[name])
            raise UsageError(f"{name} in adapter_params is {kinds}, not {value!r}")
        least = 1 if name == "workers" else 0
        if not isinstance(value, str) and not least <= value < 1 << 20:
            raise UsageError(f"{name} in adapter_params is out of range: {value!r}")
    if "path" not in parameters:
        raise UsageError("adapter_params needs the path of the pool")


def _name(key: ObjectKey) -> bytes:
    """LMCache allows no @ in a model's name or a salt, so two keys never get one name."""
    fields = f"{key.model_name}@{key.cache_salt}@{key.kv_rank}@{key.object_group_id}@"
    return fields.encode() + bytes(key.chunk_hash)


def _bitmap(bits: Sequence[object]) -> Bitmap:
    bitmap = Bitmap(len(bits))
    for at, bit in enumerate(bits):
        if bit:
            bitmap.set(at)
    return bitmap


@dataclass
class _Pin:
    view: View
    locks: int


class _Tasks(Generic[Result]):
    """The tasks of one kind. Each is split among the workers, and signals an event when done."""

    def __init__(self, kind: str, workers: int, finish: Callable[[list[int | None]], Result]):
        self.event = create_event_notifier()
        self._kind, self._workers, self._finish = kind, workers, finish
        self._threads = ThreadPoolExecutor(workers, thread_name_prefix=f"bi-{kind}")
        self._ids = itertools.count()
        self._mutex = threading.Lock()
        self._done: dict[int, Result] = {}

    def submit(self, count: int, work: Callable[[slice], Sequence[int | None]]) -> int:
        """`work` gives a number for each item in a slice of `count`, or None where it failed."""
        task, step = next(self._ids), max(1, -(-count // self._workers))
        outcomes: list[int | None] = [None] * count
        pending = set(range(0, max(1, count), step))

        def run(start: int) -> None:
            part = slice(start, start + step)
            try:
                outcomes[part] = work(part)
            except Error as error:
                logger.warning("A %s failed: %s", self._kind, error)
            except Exception:
                logger.exception("A %s failed", self._kind)
            finally:
                with self._mutex:
                    pending.remove(start)
                    if not pending:
                        self._done[task] = self._finish(outcomes)
                        self.event.notify()

        for start in sorted(pending):
            self._threads.submit(run, start)
        return task

    def pop(self, task: int) -> Result | None:
        with self._mutex:
            return self._done.pop(task, None)

    def pop_all(self) -> dict[int, Result]:
        with self._mutex:
            done, self._done = self._done, {}
        return done

    def close(self) -> None:
        self._threads.shutdown()
        self.event.close()


def _store_result(sizes: list[int | None]) -> L2StoreResult:
    return L2StoreResult(None not in sizes, sum(size or 0 for size in sizes))


class L2Adapter(L2AdapterInterface):  # type: ignore[misc]
    """Keeps LMCache's chunks in a `Store`, which does its own eviction over all servers."""

    def __init__(self, parameters: dict[str, Any], **_unused: object) -> None:
        super().__init__()
        _check(parameters)
        path, capacity = parameters["path"], parameters.get("capacity_gb")
        if "size_gb" in parameters:
            pool = Pool.open_or_create(path, int(parameters["size_gb"] * (1 << 30)))
        else:
            pool = Pool.open(path)
        self._timeout, self._is_closing = parameters.get("timeout", 5.0), False
        with pool:
            emulated = parameters.get("emulated", False)
            self._node = pool.join(
                parameters.get("node_id"), emulated=emulated, timeout=self._timeout
            )
        self._store = Store(
            self._node,
            parameters.get("store", "lmcache"),
            capacity=None if capacity is None else int(capacity * (1 << 30)),
        )
        if parameters.get("prefault", True):
            try:
                self._store.prefault()
            except OSError as error:
                logger.warning("Cannot map the pool's pages ahead of use: %s", error)
        self._is_device = os.path.realpath(path).startswith("/dev/dax")
        self._mutex = threading.Lock()
        self._pins: dict[bytes, _Pin] = {}
        workers = parameters.get("workers", min(4, len(os.sched_getaffinity(0))))
        self._stores = _Tasks("store", workers, _store_result)
        self._lookups = _Tasks("lookup", workers, _bitmap)
        self._loads = _Tasks("load", workers, _bitmap)

    def get_store_event_fd(self) -> int:
        return int(self._stores.event.fileno())

    def get_lookup_and_lock_event_fd(self) -> int:
        return int(self._lookups.event.fileno())

    def get_load_event_fd(self) -> int:
        return int(self._loads.event.fileno())

    def submit_store_task(self, keys: list[ObjectKey], objects: list[MemoryObj]) -> int:
        deadline = time.monotonic() + self._timeout + _QUEUE_SECONDS

        def put(part: slice) -> list[int]:
            if self._is_closing or time.monotonic() > deadline:
                raise TimedOutError("earlier stores held this one up, so it was dropped")
            return self._put(keys[part], objects[part])

        return self._stores.submit(len(keys), put)

    def pop_completed_store_tasks(self) -> dict[int, L2StoreResult]:
        return self._stores.pop_all()

    def submit_lookup_and_lock_task(
        self, keys: list[ObjectKey], group_layout_descs: object = None
    ) -> int:
        return self._lookups.submit(len(keys), lambda part: self._pin(keys[part]))

    def query_lookup_and_lock_result(self, task_id: int) -> Bitmap | None:
        return self._lookups.pop(task_id)

    def submit_unlock(self, keys: list[ObjectKey]) -> None:
        with self._mutex:
            for name in map(_name, keys):
                if pin := self._pins.get(name):
                    pin.locks -= 1
                    if pin.locks == 0:
                        del self._pins[name]

    def submit_load_task(self, keys: list[ObjectKey], objects: list[MemoryObj]) -> int:
        return self._loads.submit(len(keys), lambda part: self._load(keys[part], objects[part]))

    def query_load_result(self, task_id: int) -> Bitmap | None:
        return self._loads.pop(task_id)

    def submit_touch(self, keys: list[ObjectKey]) -> None:
        """Keeps the chunks that this server has in its L1 from being evicted for the others."""
        try:
            self._store.touch_many(map(_name, keys))
        except Error as error:
            logger.warning("A touch failed: %s", error)
        self._notify_keys_accessed(keys)

    def _put(self, keys: list[ObjectKey], objects: list[MemoryObj]) -> list[int]:
        values = [memoryview(source.byte_array) for source in objects]
        are_new = self._store.put_many(zip(map(_name, keys), values, strict=True))
        sizes = [value.nbytes for value in itertools.compress(values, are_new)]
        if sizes:
            self._notify_keys_stored(list(itertools.compress(keys, are_new)), sizes)
        return [value.nbytes * is_new for value, is_new in zip(values, are_new, strict=True)]

    def _pin(self, keys: list[ObjectKey]) -> list[bool]:
        names = [_name(key) for key in keys]
        views = self._store.get_many(names)
        with self._mutex:
            for name, view in zip(names, views, strict=True):
                if view is not None:
                    # The key may have been given a chunk of another size since an earlier lookup.
                    earlier = self._pins.get(name)
                    self._pins[name] = _Pin(view, 1 + (earlier.locks if earlier else 0))
        return [view is not None for view in views]

    def _load(self, keys: list[ObjectKey], objects: list[MemoryObj]) -> list[bool]:
        names = [_name(key) for key in keys]
        with self._mutex:
            pinned = {name: self._pins[name].view for name in names if name in self._pins}
        others = iter(self._store.get_many(name for name in names if name not in pinned))
        loaded = []
        for key, name, target in zip(keys, names, objects, strict=True):
            view = pinned[name] if name in pinned else next(others)
            try:
                if view is not None:
                    view.copy_to(target.byte_array)
                loaded.append(view is not None)
            except UsageError as error:
                # It has another layout, and would keep a put of the right one out for ever.
                logger.warning("Cannot load %s, which is removed: %s", key, error)
                self._store.remove(name)
                loaded.append(False)
        if any(loaded):
            self._notify_keys_accessed(list(itertools.compress(keys, loaded)))
        return loaded

    def delete(self, keys: list[ObjectKey]) -> None:
        removed = list(itertools.compress(keys, self._store.remove_many(map(_name, keys))))
        if removed:
            # Sizes would only feed a count of this server's own bytes, which `get_usage` replaces.
            self._notify_keys_deleted(removed, [0] * len(removed))

    def get_usage(self) -> AdapterUsage:
        stats = self._store.stats()
        return AdapterUsage(stats["used_bytes"], stats["capacity_bytes"])

    def get_memory_tags(self) -> MemoryTags:
        segment = MemorySegment.CXL if self._is_device else MemorySegment.DRAM
        return MemoryTags(segment, MemoryResidency.REMOTE)

    def report_status(self) -> dict[str, object]:
        try:
            self._node.health()
            return {"is_healthy": True, "node": self._node.id, **self._store.stats()}
        except (Error, OSError) as error:
            return {"is_healthy": False, "error": str(error)}

    def close(self) -> None:
        self._is_closing = True
        for tasks in (self._stores, self._lookups, self._loads):
            tasks.close()
        with self._mutex:
            self._pins.clear()
        self._node.close()
