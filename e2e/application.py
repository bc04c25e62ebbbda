"""An ordinary application: redis-py's cluster client with its defaults, remembering every write that was acknowledged.

    application.py HOST PORT      with the password in REDISCLI_AUTH

It reads one order a line (the public methods of Application) and answers each with a line of JSON.
"""

import itertools
import json
import os
import random
import sys
import threading
import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from redis.cluster import RedisCluster
from redis.crc import key_slot

BATCH = 2000
BALLAST = "x" * 10_000
# Made after the order to stop, so that every shard is written to in the state that the cluster has reached.
LAST_WRITES = 200
# Replication is asynchronous, so a crash may take the writes of its last moments with it.
CRASH_WINDOW_SECONDS = 1.0


@dataclass
class Write:
    value: str
    acknowledged_at: float | None = None


class Application:
    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port
        self._password = os.environ["REDISCLI_AUTH"]
        self._tls: dict[str, Any] = {}
        self._history: dict[str, list[Write]] = defaultdict(list)
        self._crashes: list[tuple[float, float]] = []
        self._serials = itertools.count()
        self._loaded = 0
        self._ballast: list[str] = []
        self._pause_seconds = 0.001
        self._stopping = threading.Event()

    def use_password(self, password: str) -> None:
        self._password = password

    def trust(self, authority_in_hex: str) -> None:
        self._tls = {"ssl": True, "ssl_check_hostname": True, "ssl_ca_data": bytes.fromhex(authority_in_hex).decode()}

    def load(self, count: str) -> None:
        self._loaded = int(count)
        with self._connect() as client:
            for first in range(0, self._loaded, BATCH):
                writes = {f"key:{n}": Write(f"loaded {n}") for n in range(first, min(first + BATCH, self._loaded))}
                pipeline = client.pipeline()
                for key, write in writes.items():
                    pipeline.set(key, write.value)
                pipeline.execute()
                for key, write in writes.items():
                    write.acknowledged_at = time.monotonic()
                    self._history[key].append(write)

    def add_ballast(self, megabytes: str) -> None:
        """Takes memory in all slots alike. It must be dropped before `verify`."""
        self._ballast = [f"ballast:{n}" for n in range(int(megabytes) * 1_000_000 // len(BALLAST))]
        with self._connect() as client:
            for first in range(0, len(self._ballast), 100):
                client.mset_nonatomic(dict.fromkeys(self._ballast[first : first + 100], BALLAST))

    def drop_ballast(self) -> int:
        with self._connect() as client:
            pipeline = client.pipeline()
            for key in self._ballast:
                pipeline.delete(key)
            return len(self._ballast) - sum(pipeline.execute())

    def pace(self, writes_per_second: str) -> None:
        self._pause_seconds = 1 / int(writes_per_second)

    def start(self) -> None:
        self._stopping.clear()
        self._traffic: dict[str, Any] = {"acknowledged": 0, "longest_gap_seconds": 0.0, "errors": Counter()}
        self._writer = threading.Thread(target=self._write, args=[self._connect()], daemon=True)
        self._writer.start()

    def stop(self) -> dict[str, Any]:
        self._stopping.set()
        self._writer.join()
        return self._traffic

    def crashed(self, seconds_ago: str) -> None:
        """A primary was killed at some moment in the last `seconds_ago`."""
        now = time.monotonic()
        self._crashes.append((now - float(seconds_ago) - CRASH_WINDOW_SECONDS, now))

    def give_up(self, first: str, last: str) -> None:
        """The user has accepted the loss of what these slots hold."""
        for key, history in list(self._history.items()):
            if int(first) <= key_slot(key.encode()) <= int(last):
                for write in history:
                    write.acknowledged_at = None

    def verify(self) -> dict[str, Any]:
        keys, lost, lost_in_crash, present = list(self._history), [], 0, 0
        with self._connect() as client:
            for first in range(0, len(keys), BATCH):
                pipeline = client.pipeline()
                for key in keys[first : first + BATCH]:
                    pipeline.get(key)
                for key, value in zip(keys[first : first + BATCH], pipeline.execute(), strict=True):
                    present += value is not None
                    missing = self._missing(key, value)
                    if missing is None or not all(map(self._in_crash, missing)):
                        lost.append(f"{key} holds {value!r} after {self._history[key]}")
                    else:
                        lost_in_crash += len(missing)
            stored = sum(client.dbsize(target_nodes=node) for node in client.get_primaries())
        return {
            "keys": present,
            "strays": stored - present,
            "lost": len(lost),
            "examples": lost[:5],
            "lost_in_crash": lost_in_crash,
        }

    def _connect(self) -> RedisCluster:
        return RedisCluster(self._host, self._port, password=self._password, decode_responses=True, **self._tls)

    def _missing(self, key: str, value: str | None) -> list[Write] | None:
        """The acknowledged writes that came after the one that gave `value`; None if none gave it."""
        history = self._history[key]
        values = [None, *(write.value for write in history)]
        if value not in values:
            return None
        return [write for write in history[values.index(value) :] if write.acknowledged_at]

    def _in_crash(self, write: Write) -> bool:
        at = write.acknowledged_at
        return at is not None and any(start <= at <= end for start, end in self._crashes)

    def _write(self, client: RedisCluster) -> None:
        """Adds new keys and overwrites old ones in turn: while a slot moves, the two go to different nodes."""
        traffic, last, writes_left = self._traffic, time.monotonic(), LAST_WRITES
        while writes_left:
            writes_left -= self._stopping.is_set()
            serial = next(self._serials)
            key = f"new:{serial}" if serial % 2 else f"key:{random.randrange(max(self._loaded, 1))}"
            write = Write(f"written {serial}")
            self._history[key].append(write)
            try:
                client.set(key, write.value)
            except Exception as error:  # noqa: BLE001 (whatever reaches the application counts)
                traffic["errors"][repr(error)] += 1
                if self._stopping.is_set():
                    break
            else:
                write.acknowledged_at = time.monotonic()
                traffic["acknowledged"] += 1
                traffic["longest_gap_seconds"] = max(traffic["longest_gap_seconds"], write.acknowledged_at - last)
                last = write.acknowledged_at
            time.sleep(self._pause_seconds)
        client.close()


if __name__ == "__main__":
    application = Application(sys.argv[1], int(sys.argv[2]))
    for line in sys.stdin:
        order, *arguments = line.split()
        print(json.dumps(getattr(application, order)(*arguments)), flush=True)
