"""What a cache can say about its traffic: the hit-rate curve, hot keys, and replays of traces.

- `analyzer`: keeps a store's curve and hot keys up to date
- `curve`: estimates hit rates at other sizes and under other policies, and words its advice
- `hot_keys`: the most used keys of late
- `miniatures`: scaled-down models that are fed with a sample of the keys
- `model`: a cache without values, on the engine's own table and policies
- `replay`: runs a trace through a model, or through Belady's optimum
- `sample_reader`: drains a store's sampling ring
- `simulation`: the hit rates of one trace, at several sizes and under several policies
- `trace`: a trace in memory
- `traces`: reads traces from files
"""
