"""The cache engine: policies, the timer wheel, and the sharded store built on them."""
