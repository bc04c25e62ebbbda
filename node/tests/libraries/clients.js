// The same jobs through ioredis or node-redis: sessions, a leaderboard, and a stream with a consumer group.
const assert = require("node:assert/strict");
const inRounds = require("./rounds.js");

const [port, library] = process.argv.slice(2);

const libraries = {
  async ioredis() {
    const client = new (require("ioredis").Cluster)([{ host: "127.0.0.1", port: Number(port) }]);
    return {
      save: (key, value) => client.set(key, value, "EX", 600),
      load: (key) => client.get(key),
      score: (key, member) => client.zincrby(key, 1, member),
      group: (key) => client.xgroup("CREATE", key, "readers", "$", "MKSTREAM"),
      append: (key, id) => client.xadd(key, id, "field", "value"),
      read: (key) => client.xreadgroup("GROUP", "readers", "me", "STREAMS", key, ">"),
      acknowledge: (key, id) => client.xack(key, "readers", id),
      close: () => client.quit(),
    };
  },
  async "node-redis"() {
    const client = require("redis").createCluster({ rootNodes: [{ url: `redis://127.0.0.1:${port}` }] });
    await client.connect();
    return {
      save: (key, value) => client.set(key, value, { expiration: { type: "EX", value: 600 } }),
      load: (key) => client.get(key),
      score: (key, member) => client.zIncrBy(key, 1, member),
      group: (key) => client.xGroupCreate(key, "readers", "$", { MKSTREAM: true }),
      append: (key, id) => client.xAdd(key, id, { field: "value" }),
      read: (key) => client.xReadGroup("readers", "me", { key, id: ">" }),
      acknowledge: (key, id) => client.xAck(key, "readers", id),
      close: () => client.close(),
    };
  },
};

async function main() {
  const client = await libraries[library]();
  await client.group("{c}events");
  const rounds = await inRounds(async (round) => {
    await client.save(`{a}session:${round}`, `user ${round}`);
    assert.equal(Number(await client.score("{b}board", "player")), round);
    await client.append("{c}events", `${round}-1`);
    await client.read("{c}events");
    assert.equal(await client.acknowledge("{c}events", `${round}-1`), 1);
  });
  for (let round = 1; round <= rounds; round++) {
    assert.equal(await client.load(`{a}session:${round}`), `user ${round}`);
  }
  await client.close();
}

main();
