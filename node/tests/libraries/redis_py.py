"""redis-py's cluster client: two threads count under a lock, and a pipeline writes across slots."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from redis.cluster import RedisCluster

client = RedisCluster(host="127.0.0.1", port=int(sys.argv[1]), decode_responses=True)
stop = threading.Event()


def count_under_lock():
    rounds = 0
    while not stop.is_set():
        with client.lock("{a}lock", timeout=60, sleep=0.002):
            client.set("{b}count", int(client.get("{b}count") or 0) + 1)
        rounds += 1
    return rounds


def write_pipelines():
    rounds = 0
    while not stop.is_set():
        pipeline = client.pipeline()
        for tag in "abc":
            pipeline.hset(f"{{{tag}}}rounds", str(rounds), tag)
        pipeline.execute()
        rounds += 1
        print(rounds, flush=True)
    return rounds


with ThreadPoolExecutor() as pool:
    jobs = [pool.submit(job) for job in (count_under_lock, count_under_lock, write_pipelines)]
    sys.stdin.read()
    stop.set()
    first, second, pipelines = (job.result() for job in jobs)

assert int(client.get("{b}count")) == first + second
for tag in "abc":
    assert client.hgetall(f"{{{tag}}}rounds") == {str(number): tag for number in range(pipelines)}
