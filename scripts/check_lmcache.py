#!/usr/bin/env python3
"""Checks the LMCache adapter, and times it against LMCache's `fs` adapter on tmpfs.

Run it with the Python of an environment that has `lmcache` and a release build of bindings/python.
It turns usage tracking off, moves to a network namespace of its own, and takes 1 GiB in /dev/shm.
"""

import argparse
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

CHUNK = 1 << 20
KEYS = 16
ROUNDS = 15


def isolate() -> None:
    if os.environ.get("BI_LMCACHE_ISOLATED") != "1":
        os.environ.update(BI_LMCACHE_ISOLATED="1", LMCACHE_TRACK_USAGE="false", DO_NOT_TRACK="1")
        as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
        os.execvp("unshare", ["unshare", "--net", *as_root, sys.executable, *sys.argv])


def require(holds: object, claim: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


def plugin(path: Path, **parameters: object) -> dict[str, object]:
    return {
        "type": "plugin",
        "module_path": "bounded_incoherence.lmcache",
        "class_name": "L2Adapter",
        "adapter_params": {"path": str(path), **parameters},
    }


class Server:
    """Drives an adapter as LMCache's controllers do. Chunk `n` is filled with the byte `n + 1`."""

    def __init__(self, path: Path) -> None:
        from lmcache.v1.distributed.l2_adapters import create_l2_adapter
        from lmcache.v1.distributed.l2_adapters.config import parse_args_to_l2_adapters_config

        spec = json.dumps(plugin(path, size_gb=0.125, capacity_gb=1 / 32, emulated=True))
        config = parse_args_to_l2_adapters_config(argparse.Namespace(l2_adapter=[spec]))
        self.adapter = create_l2_adapter(config.adapters[0])

    @staticmethod
    def keys(numbers: range) -> Any:
        from lmcache.cli.commands.bench.l2_adapter_bench.data import make_object_keys

        return make_object_keys(len(numbers), key_offset=numbers.start)

    @staticmethod
    def chunks(count: int, first_byte: int, size: int = CHUNK) -> Any:
        from lmcache.cli.commands.bench.l2_adapter_bench import data

        memory = data.make_aligned_tensor(count * size)
        return data.make_memory_objects(memory, count, size, 0, fill_offset=first_byte)

    @staticmethod
    def wait(event: int) -> None:
        if not select.select([event], [], [], 60)[0]:
            sys.exit("FAILED: a task did not end")
        os.eventfd_read(event)

    def store(self, numbers: range, size: int = CHUNK) -> bool:
        chunks = self.chunks(len(numbers), numbers.start + 1, size)
        task = self.adapter.submit_store_task(self.keys(numbers), chunks)
        self.wait(self.adapter.get_store_event_fd())
        return bool(self.adapter.pop_completed_store_tasks()[task].is_successful())

    def lock(self, numbers: range) -> int:
        task = self.adapter.submit_lookup_and_lock_task(self.keys(numbers), {})
        self.wait(self.adapter.get_lookup_and_lock_event_fd())
        return int(self.adapter.query_lookup_and_lock_result(task).popcount())

    def load(self, numbers: range, size: int = CHUNK) -> int:
        """How many chunks were loaded. Each must have the right bytes."""
        chunks = self.chunks(len(numbers), 200, size)
        task = self.adapter.submit_load_task(self.keys(numbers), chunks)
        self.wait(self.adapter.get_load_event_fd())
        loaded = self.adapter.query_load_result(task)
        for at, number in enumerate(numbers):
            if loaded.test(at) and bytes(chunks[at].byte_array) != bytes([number + 1]) * size:
                sys.exit(f"FAILED: chunk {number} has the wrong bytes")
        return int(loaded.popcount())


def be_first_server(path: Path) -> None:
    server = Server(path)
    if server.store(range(16)):
        print("stored", flush=True)
        sys.stdin.read()


def check_sharing(folder: Path) -> None:
    command = [sys.executable, __file__, "--first-server", str(folder / "shared")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        server, early, late = Server(folder / "shared"), range(8), range(8, 16)
        require(first.stdout and b"stored\n" in first.stdout, "the first process stores")
        require(server.lock(early) == server.load(early) == 8, "a second one loads that")
        first.send_signal(signal.SIGKILL)
    require(server.lock(late) == server.load(late) == 8, "also after the first was killed")
    require(server.lock(range(16, 20)) == server.load(range(16, 20)) == 0, "other keys miss")
    other = range(240, 241)
    require(server.store(other) and not server.load(other, CHUNK // 2), "another size is refused")
    require(server.store(other, CHUNK // 2) and server.load(other, CHUNK // 2), "and is replaced")
    require(server.store(range(0)) and server.lock(range(0)) == 0, "an empty task ends")
    require(not server.store(range(20, 21), 64 * CHUNK), "a chunk over the capacity fails")

    server.lock(early)
    server.adapter.submit_unlock(server.keys(range(16)))
    server.adapter.delete(server.keys(early))
    require(
        all(server.store(range(n, n + 4)) for n in range(20, 180, 4)), "a full store takes more"
    )
    require(server.load(late) == 0, "unlocked chunks were evicted")
    require(server.load(early) == 8, "locked ones outlast deletion and eviction")
    server.adapter.submit_unlock(server.keys(early))
    require(server.load(early) == 0, "until their last unlock")
    require(0.5 < server.adapter.get_usage().usage_fraction < 1.1, "the usage is the store's")
    require(server.adapter.report_status()["is_healthy"], "the adapter is healthy")
    server.adapter.close()


def check_touches(folder: Path) -> None:
    server, hot = Server(folder / "touched"), range(2)
    for number in range(60):
        server.adapter.submit_touch(server.keys(hot))
        time.sleep(0.02)
        server.store(range(number, number + 1))
    require(server.load(hot) == 2 and not server.load(range(2, 4)), "touched chunks stay")
    server.adapter.close()


def check_backlog(folder: Path) -> None:
    """A member that runs no engine holds up each store that must evict."""
    import bounded_incoherence as bi

    server = Server(folder / "held")
    with bi.Pool.open(folder / "held").join(emulated=True, period=None):
        keys = [server.keys(range(n, n + 16)) for n in range(0, 640, 16)]
        chunks, start = server.chunks(16, 1), time.monotonic()
        waiting = {server.adapter.submit_store_task(some, chunks) for some in keys}
        while waiting:
            server.wait(server.adapter.get_store_event_fd())
            waiting -= server.adapter.pop_completed_store_tasks().keys()
        require(5 < time.monotonic() - start < 40, "stores that are held up are dropped")
    require(server.store(range(200, 216)), "and succeed again once the member has gone")
    server.adapter.close()


def eventually(attempt: Callable[[], Any]) -> Any:
    deadline = time.monotonic() + 60
    while not (outcome := attempt()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return outcome


def check_storage_managers(folder: Path) -> None:
    """What one of LMCache's own storage managers writes to its L1, another prefetches."""
    import torch
    from lmcache.v1.distributed import api, config
    from lmcache.v1.distributed.storage_manager import StorageManager, l1_owners_of

    spec = json.dumps(plugin(folder / "managed", size_gb=0.125, emulated=True))
    flags = [
        "--l1-size-gb=0.125",
        "--no-l1-use-lazy",
        "--eviction-policy=LRU",
        "--l2-adapter",
        spec,
    ]
    keys, shape = Server.keys(range(4)), torch.Size([2, 256, 512])
    layout = api.MemoryLayoutDesc([shape], [torch.bfloat16])

    writer = StorageManager(config.parse_args(flags))
    chunks = writer.reserve_write(keys, layout)
    for number, key in enumerate(keys):
        chunks[key].tensor.fill_(number + 1)
    writer.finish_write(keys, l1_owners_of(chunks))
    stored = len(keys) * shape.numel() * 2
    require(eventually(lambda: writer.get_l2_usages()[0][0] == stored), "a storage manager stores")
    writer.close()

    reader = StorageManager(config.parse_args(flags))
    task = api.PrefetchTaskSpec([api.GroupedObjectKeys(keys, 0, layout)])
    handle = reader.submit_prefetch_task(task)
    result = eventually(lambda: reader.query_prefetch_status(handle))
    require(result and result.l2_hit_count == len(keys), "another one prefetches that")
    with reader.read_prefetched_results(keys, result.l1_owners) as loaded:
        values = [chunk.tensor.unique().tolist() for chunk in loaded]
    require(values == [[1], [2], [3], [4]], "its tensors are the same")
    reader.close()


def bench(spec: dict[str, object], report: Path) -> dict[str, float]:
    """Runs `lmcache bench l2`, and gives the MB/s of each operation's median round."""
    from lmcache.cli.main import main as lmcache

    sys.argv = ["lmcache", "bench", "l2", "--no-skip-verify", "--l2-adapter", json.dumps(spec)]
    sys.argv += [f"--data-size-kb={CHUNK >> 10}", f"--num-keys={KEYS}", f"--rounds={ROUNDS}"]
    sys.argv += ["--lookup-max-hit-rate=1", "--quiet", "--format=json", f"--output={report}"]
    lmcache()  # It exits if the data differ.
    sections = json.loads(report.read_text())["metrics"].values()
    operations = {section["operation"]: section for section in sections if "operation" in section}
    if any(section["total_success"] != KEYS * ROUNDS for section in operations.values()):
        sys.exit(f"FAILED: some keys failed in {operations}")
    megabytes = KEYS * CHUNK / (1 << 20)
    return {op: megabytes * 1000 / operations[op]["duration_p50_ms"] for op in ("Store", "Load")}


def check_speed(folder: Path, runs: int) -> None:
    speeds = []
    for _ in range(runs):
        ours = bench(plugin(folder / "pool", size_gb=0.5), folder / "report")
        (folder / "pool").unlink()
        theirs = bench({"type": "fs", "base_path": str(folder / "fs")}, folder / "report")
        shutil.rmtree(folder / "fs")
        speeds.append((ours, theirs))
    print("ok: lmcache bench l2 --no-skip-verify passes")
    for op in ("Store", "Load"):
        own, other = (median(side[op] for side in sides) for sides in zip(*speeds, strict=True))
        ratios = sorted(a[op] / b[op] for a, b in speeds)
        spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
        print(f"{op}: {own:.0f} MiB/s against {other:.0f}, {median(ratios):.2f}x ({spread})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["sharing", "speed"])
    parser.add_argument("--runs", type=int, default=5, help="of the benchmark, for each adapter")
    parser.add_argument("--first-server", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.runs < 1:
        parser.error("--runs is at least 1")
    isolate()
    if arguments.first_server:
        return be_first_server(arguments.first_server)
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        if arguments.only != "speed":
            check_sharing(Path(folder))
            check_touches(Path(folder))
            check_backlog(Path(folder))
            check_storage_managers(Path(folder))
        if arguments.only != "sharing":
            check_speed(Path(folder), arguments.runs)


if __name__ == "__main__":
    main()
