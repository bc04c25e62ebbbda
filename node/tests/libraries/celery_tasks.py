"""Celery, with one node as both its broker and its store of results."""

import sys

from celery import Celery, chord
from celery.contrib.testing.worker import start_worker

url = f"redis://127.0.0.1:{sys.argv[1]}"
app = Celery("jobs", broker=f"{url}/0", backend=f"{url}/1")


@app.task(bind=True, name="square")
def square(task, number):
    if number % 10 == 0 and task.request.retries == 0:
        raise task.retry(countdown=0.05)
    return number * number


@app.task(name="total")
def total(numbers):
    return sum(numbers)


with start_worker(app, perform_ping_check=False):
    results = [square.apply_async((number,), countdown=0.1 * (number % 2)) for number in range(100)]
    assert [result.get(timeout=50) for result in results] == [number * number for number in range(100)]
    assert chord(square.s(number) for number in range(20))(total.s()).get(timeout=50) == 2470
