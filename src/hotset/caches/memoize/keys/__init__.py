"""From a call's arguments to its key.

- `call_keys`: one function's keys, with what an invalidation or an error needs
- `binding`: puts the arguments in the order of the parameters, as the parts of a key
- `key_space`: where one version of a function keeps its results
- `local_keys`: joins the parts for a Cache, and finds most hits without doing so
- `stable_keys`: joins them for a cache that processes share
- `stable_forms`: reduces other values to those that `stable_keys` can encode
- `names`: the names by which every process knows a class or a function
- `siphash`: the keyed digest in such a key
- `instances`: what stands for a method's `self`
- `stand_ins`: what identifies a model or another object, and `register_key`
- `data_keys`: the same for arrays, data frames and Arrow data
- `moments`: the same for most datetimes
"""
