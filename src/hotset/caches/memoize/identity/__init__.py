"""Telling which function a memoized function is, for `function_identity`.

- `inert`: looks at objects without running any of their code
- `descriptions`: from a value to text that is the same in every process
- `bytecode`: what a code object does, reads and changes, apart from its layout
- `derivations`: which attributes a method works out from its arguments alone
- `closure`: the data that a function holds when it is decorated
- `ordinals`: tells apart functions that look alike, and yet may differ
- `application`: which code is the application's own, and where it is
- `reach`: the walk over the functions, classes and constants that a function reaches
- `constants`: what counts of each value that the walk meets
- `state`: which of the names that it reaches are variables, and not constants
- `models`: where libraries keep a class's fields and a type's arguments
- `library_values`: what counts of a constant whose class is a library's
- `late_imports`: the modules that a function imports while it runs
"""
