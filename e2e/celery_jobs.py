"""A Celery worker and its producer, on a host that they take for one plain Redis.

The arguments are the host and the port, and REDISCLI_AUTH has the password. Tasks are sent all the time. Each line of
input asks for proof that the worker still does them, and "last" also for the tasks that have waited since the start.
"""

import multiprocessing
import os
import select
import sys
import threading
import time
from typing import Any

import redis
from celery import Celery  # type: ignore[import-untyped]
from kombu.exceptions import OperationalError

PATIENCE_SECONDS = 120
PASSING_ERRORS = (redis.ConnectionError, redis.TimeoutError, OperationalError)

url = f"redis://:{os.environ['REDISCLI_AUTH']}@{sys.argv[1]}:{sys.argv[2]}"
app = Celery("jobs", broker=f"{url}/0")
# A connection to a pod that is gone may never be closed, so whatever waits needs a limit.
limits = {"socket_timeout": 5, "socket_connect_timeout": 2}
app.conf.update(broker_transport_options=limits, broker_connection_max_retries=None)
producer = app.connection_for_write()
store: Any = redis.Redis.from_url(f"{url}/1", retry=None, **limits)


def note(batch: str, number: int) -> None:
    store.sadd(batch, number)


task = app.task(name="note", autoretry_for=PASSING_ERRORS, default_retry_delay=1, max_retries=None)(note)


def watch_role(roles: set[str]) -> None:
    while True:
        try:
            with redis.Redis.from_url(url, retry=None, **limits) as connection:
                replication: Any = connection.info("replication")
                roles.add(replication["role"])
        except (*PASSING_ERRORS, redis.ResponseError):
            pass
        time.sleep(0.05)


def send(batch: str, number: int, queue: str = "celery") -> bool:
    global producer
    try:
        task.apply_async((batch, number), queue=queue, connection=producer)
    except PASSING_ERRORS:
        # Once kombu has given up on a connection, its channel is closed, and using it again raises AttributeError.
        producer = app.connection_for_write()
        return False
    return True


def await_batch(batch: str, size: int, worker: multiprocessing.process.BaseProcess) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while (done := store.scard(batch)) < size:
        assert worker.is_alive(), "the worker has ended"
        assert time.monotonic() < deadline, f"{done} of the {size} tasks of {batch} were done"
        time.sleep(0.1)


def start_worker(queue: str) -> multiprocessing.process.BaseProcess:
    options = ["--pool=solo", f"--queues={queue}", "--without-mingle", "--without-gossip", "--loglevel=ERROR"]
    worker = multiprocessing.get_context("fork").Process(target=app.worker_main, args=(["-q", "worker", *options],))
    worker.start()
    return worker


def main() -> None:
    workers = [start_worker("celery")]
    roles: set[str] = set()
    try:
        threading.Thread(target=watch_role, args=(roles,), daemon=True).start()
        assert all(send("parked", number, queue="later") for number in range(100))
        while True:
            while not select.select([sys.stdin], [], [], 0.1)[0]:
                send("steady", 0)
            if not (batch := sys.stdin.readline().strip()):
                return
            deadline = time.monotonic() + PATIENCE_SECONDS
            for number in range(20):
                while not send(batch, number):
                    assert time.monotonic() < deadline, "no task can be sent"
            await_batch(batch, 20, workers[0])
            if batch == "last":
                workers.append(start_worker("later"))
                await_batch("parked", 100, workers[1])
            assert roles == {"master"}, f"the host has led to {roles}"
            print("done", batch, flush=True)
    finally:
        for worker in workers:
            worker.kill()


main()
