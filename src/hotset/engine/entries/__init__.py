"""How a key and its value lie in a store's memory.

- `compression`: Zstandard compression of values, without the GIL
- `copying`: copies a value out of its entry into a buffer
- `entry`: an entry's header, its optional fields, and the chunks that hold a long body
- `kinds`: what a value's bytes mean: bytes, text, an integer, JSON or a pickle
- `value`: a value on its way in or out, and the packing of integers
"""
