// Counts until its input ends. Any error, or a total out of turn, fails it.
const assert = require("node:assert/strict");
const { once } = require("node:events");
const { Cluster } = require("ioredis");

async function main() {
  const seeds = [{ host: "127.0.0.1", port: Number(process.argv[2]) }];
  const [cluster, subscriber] = [new Cluster(seeds), new Cluster(seeds)];
  await subscriber.subscribe("news");
  const heard = once(subscriber, "message");
  await cluster.publish("news", "hello");
  assert.deepEqual(await heard, ["news", "hello"]);
  subscriber.disconnect();

  let isDone = false;
  process.stdin.on("end", () => (isDone = true)).resume();
  const keys = Array.from({ length: 50 }, (_, number) => `key${number}`);
  for (let total = 1; !isDone; total++) {
    const totals = await Promise.all(keys.map((key) => cluster.incr(key)));
    assert.deepEqual(new Set(totals), new Set([total]));
    if (total === 1) console.log("counting");
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
  cluster.disconnect();
  console.log("ok");
}

main();
