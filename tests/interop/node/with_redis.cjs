const assert = require("node:assert/strict");
const { setTimeout: sleep } = require("node:timers/promises");
const { createClient, WatchError } = require("redis");

async function main(port) {
  const connect = (options) => createClient({ url: `redis://127.0.0.1:${port}`, ...options }).connect();
  const [client, other] = [await connect(), await connect()];
  assert.equal(await client.set("k", "v", { EX: 100 }), "OK");
  assert.deepEqual(await client.multi().incr("n").get("k").exec(), [1, "v"]);

  await client.watch("k");
  await other.set("k", "w");
  await assert.rejects(client.multi().get("k").exec(), WatchError);
  assert.equal(await client.eval("return redis.call('get', KEYS[1])", { keys: ["k"] }), "w");

  const caching = await connect({ RESP: 3, clientSideCache: {} });
  assert.deepEqual([await caching.get("k"), await caching.get("k")], ["w", "w"]);
  assert.equal(caching.clientSideCache.stats().hitCount, 1);
  await client.set("k", "x");
  while ((await caching.get("k")) !== "x") await sleep(5);

  let hear;
  const heard = new Promise((resolve) => (hear = resolve));
  await other.subscribe("news", hear);
  assert.deepEqual([await client.publish("news", "hello"), await heard], [1, "hello"]);
  await Promise.all([client, other, caching].map((each) => each.close()));
  console.log("done");
}

main(Number(process.argv[2]));
