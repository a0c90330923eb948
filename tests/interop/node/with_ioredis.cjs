const assert = require("node:assert/strict");
const { once } = require("node:events");
const Redis = require("ioredis");

async function main(port) {
  const [client, other] = [new Redis(port, "127.0.0.1"), new Redis(port, "127.0.0.1")];
  assert.equal(await client.set("k", "v", "EX", 100), "OK");
  assert.deepEqual(await client.pipeline().get("k").incr("n").exec(), [[null, "v"], [null, 1]]);
  assert.deepEqual(await client.multi().incr("n").expire("n", 9).exec(), [[null, 2], [null, 1]]);

  await client.watch("k");
  await other.set("k", "w");
  assert.equal(await client.multi().get("k").exec(), null);

  client.defineCommand("swap", { numberOfKeys: 1, lua: "return redis.call('getset', KEYS[1], ARGV[1])" });
  assert.deepEqual([await client.swap("k", "x"), await client.swap("k", "y")], ["w", "x"]);
  assert.deepEqual((await client.scanStream().toArray()).flat().sort(), ["k", "n"]);

  await other.psubscribe("news:*");
  const [heard] = await Promise.all([once(other, "pmessage"), client.publish("news:1", "hello")]);
  assert.deepEqual(heard, ["news:*", "news:1", "hello"]);
  await Promise.all([client.quit(), other.quit()]);
  console.log("done");
}

main(Number(process.argv[2]));
