// A BullMQ queue for each tag, with jobs that run at once, after a delay, and on their second try.
const assert = require("node:assert/strict");
const { EventEmitter, once } = require("node:events");
const { Queue, Worker } = require("bullmq");
const { Cluster } = require("ioredis");
const inRounds = require("./rounds.js");

const connection = new Cluster([{ host: "127.0.0.1", port: Number(process.argv[2]) }], {
  redisOptions: { maxRetriesPerRequest: null },
});
const kinds = { plain: {}, delayed: { delay: 20 }, flaky: { attempts: 2, backoff: 10 } };
const completions = new EventEmitter();

async function run(job) {
  if (job.name === "flaky" && job.attemptsMade === 0) throw new Error("the first try fails");
}

async function main() {
  const names = ["{a}", "{b}", "{c}"];
  const queues = names.map((name) => new Queue(name, { connection }));
  const workers = names.map((name) =>
    new Worker(name, run, { connection }).on("completed", (job) => completions.emit(job.data.ticket)),
  );
  const submit = async (queue, kind, round) => {
    const ticket = `${queue.name} ${kind} ${round}`;
    await Promise.all([once(completions, ticket), queue.add(kind, { ticket }, kinds[kind])]);
  };
  const rounds = await inRounds((round) =>
    Promise.all(queues.flatMap((queue) => Object.keys(kinds).map((kind) => submit(queue, kind, round)))),
  );
  for (const queue of queues) {
    const counts = await queue.getJobCounts("completed", "failed", "waiting", "delayed", "active");
    assert.deepEqual(counts, { ...counts, completed: 3 * rounds, failed: 0, waiting: 0, delayed: 0, active: 0 });
  }
  await Promise.all([...workers, ...queues].map((part) => part.close()));
  await connection.quit();
}

main();
