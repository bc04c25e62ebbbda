// Counts through ioredis's Sentinel client until a second primary has taken a write. The arguments are ports.

const assert = require("node:assert");
const { setTimeout: sleep } = require("node:timers/promises");
const Redis = require("ioredis");

async function main() {
  const sentinels = process.argv.slice(2).map((port) => ({ host: "127.0.0.1", port: Number(port) }));
  const primary = new Redis({ sentinels, name: "main", failoverDetector: true, maxRetriesPerRequest: null });
  // It reports each refused connection, and tries again by itself.
  primary.on("error", () => {});
  const ports = new Set();
  while (ports.size < 2) {
    const [[, count], [, info]] = await primary.multi().incr("count").info("server").exec();
    const port = info.match(/tcp_port:(\d+)/)[1];
    if (!ports.has(port)) {
      assert(count > ports.size, "the count has started over");
      ports.add(port);
      console.log(`wrote on ${port}`);
    }
    await sleep(50);
  }
  primary.disconnect();
}

main();
