"""The server's settings.

- `options`: every setting, with its default and its help
- `formats`: how each sort of value is parsed and shown
- `sources`: gathers flags, the environment and the file
- `live`: CONFIG GET and CONFIG SET
"""
