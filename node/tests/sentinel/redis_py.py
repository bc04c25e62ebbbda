"""Counts through redis-py's Sentinel client until a second primary has taken a write. The arguments are ports."""

import sys
import time

import redis
from redis.sentinel import Sentinel


def main() -> None:
    sentinels = Sentinel([("127.0.0.1", int(port)) for port in sys.argv[1:]], min_other_sentinels=2)
    assert len(sentinels.discover_slaves("main")) == 1
    primary = sentinels.master_for("main")
    ports: list[int] = []
    while len(ports) < 2:
        try:
            count, info = primary.pipeline(transaction=False).incr("count").info("server").execute()
        except redis.ConnectionError:
            pass
        else:
            if info["tcp_port"] not in ports:
                assert count > len(ports), "the count has started over"
                ports.append(info["tcp_port"])
                print("wrote on", info["tcp_port"], flush=True)
        time.sleep(0.05)


main()
