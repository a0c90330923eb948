# cython: boundscheck=False, wraparound=False
"""Puts a call's arguments in the order of the parameters, without making any object.

The parts of a key are, in order:

1. the positional parameters, then the rest of `*args`;
2. the keyword-only parameters;
3. if `**kwargs` is not empty, the mark KEYWORDS, then each name and its value, sorted by name.

Defaults are filled in and ignored parameters are left out. Only `*args` varies in number before
the mark, and no argument is a mark, so calls that differ never give the same parts.

If the parts are just one for each parameter, the last are dropped while they are their defaults and
those are plain. So the commonest calls need no binding. And a call's key stays the same when a
deploy gives the function another parameter, which lets the new code invalidate the old's entry.
"""

import sys

cimport cython
from cpython.list cimport PyList_GET_ITEM
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.stdlib cimport qsort

from hotset.caches.memoize import signatures


cdef extern from "Python.h":
    bint PyUnicode_CHECK_INTERNED(PyObject* text)
    int PyUnicode_Compare(PyObject* one, PyObject* other) nogil

cdef enum:
    NO_FIT = -1

cdef object NO_DEFAULT = signatures.NO_DEFAULT
cdef tuple PLAIN_TYPES = (type(None), bool, int, float, str)


@cython.final
cdef class Mark:
    """A part that is no argument. Its frozen form is in saved keys, and is no argument's either."""

    def __init__(self, str name):
        self.frozen = (..., name)
        self.hashed = hash(self.frozen)


KEYWORDS = Mark("keywords")
cdef object keywords_mark = KEYWORDS


cdef int compare_names(const void* one, const void* other) noexcept nogil:
    return PyUnicode_Compare((<PyObject**>one)[0], (<PyObject**>other)[0])


cdef inline void sort_by_name(PyObject** pairs, Py_ssize_t count) noexcept:
    cdef Py_ssize_t i
    for i in range(1, count):
        if compare_names(pairs + 2 * i - 2, pairs + 2 * i) <= 0:
            continue
        if count == 2:  # for which qsort would take as long as the rest of a hit
            pairs[0], pairs[1], pairs[2], pairs[3] = pairs[2], pairs[3], pairs[0], pairs[1]
        else:
            qsort(pairs, count, 2 * sizeof(PyObject*), compare_names)
        return


@cython.final
cdef class Binder:
    """For a function's list of `Parameter`, and the names of those that are ignored."""

    def __init__(self, parameters, ignored):
        kinds = [each.kind for each in parameters]
        named = [each for each in parameters if not each.kind.startswith("VAR_")]
        ignored_kinds = [each.kind for each in parameters if each.name in ignored]
        self.names = tuple([sys.intern(each.name) for each in named])
        self.original_defaults = tuple([each.default for each in named])
        self.defaults, self.marks = list(self.original_defaults), {}
        self.is_ignored = bytes([each.name in ignored for each in named])
        self.positional_only = kinds.count("POSITIONAL_ONLY")
        self.keyword_only = kinds.count("KEYWORD_ONLY")
        self.positional = len(named) - self.keyword_only
        self.has_args, self.has_kwargs = "VAR_POSITIONAL" in kinds, "VAR_KEYWORD" in kinds
        self.ignores_args = "VAR_POSITIONAL" in ignored_kinds
        self.ignores_kwargs = "VAR_KEYWORD" in ignored_kinds
        self.ignores_any = bool(ignored)
        self.ignores_first = bool(parameters) and parameters[0].name in ignored
        counted = [each.default for each in named if each.name not in ignored]
        self.counted = self.required = len(counted)
        while self.required and type(counted[self.required - 1]) in PLAIN_TYPES:
            self.required -= 1
        self.plain_defaults = tuple(counted[self.required:])

    def mark_default(self, value):
        """Return a mark for a default that has no key, and bind that in its place from now on.

        Return None if the value is no parameter's default.
        """
        numbers = [n for n, each in enumerate(self.original_defaults) if each is value]
        if not numbers:
            return None
        mark = self.marks.setdefault(numbers[0], Mark(f"default {numbers[0]}"))
        for number in numbers:
            self.defaults[number] = mark  # the tuple keeps the value alive for calls under way
        return mark

    cdef Py_ssize_t bind(self, const Call* call, PyObject** parts) noexcept:
        """Write the call's parts and return how many they are, or -1 if it does not fit."""
        cdef Py_ssize_t extra = max(call.count - self.positional, 0), number, place
        cdef Py_ssize_t named = self.positional + self.keyword_only, count = named + extra
        if extra and not self.has_args:
            return NO_FIT
        for place in range(count):
            parts[place] = call.args[place] if place < call.count else NULL
        if call.names and (count := self.place_keywords(call, parts)) == NO_FIT:
            return NO_FIT
        for number in range(call.count - extra, named):
            if not parts[number + extra]:
                parts[number + extra] = PyList_GET_ITEM(self.defaults, number)
                if parts[number + extra] == <PyObject*>NO_DEFAULT:
                    return NO_FIT
        return self.drop_ignored(parts, count, extra) if self.ignores_any else count

    cdef Py_ssize_t place_keywords(self, const Call* call, PyObject** parts) noexcept:
        cdef PyObject** names = PySequence_Fast_ITEMS(<object>call.names)
        cdef Py_ssize_t extra = max(call.count - self.positional, 0), others = 0, i, place
        cdef Py_ssize_t end = self.positional + extra + self.keyword_only
        cdef PyObject** pairs = parts + end + 1
        for i in range(len(<tuple>call.names)):
            if (place := self.number_of(names[i])) != NO_FIT:
                place += extra if place >= self.positional else 0
                if parts[place]:
                    return NO_FIT
                parts[place] = call.args[call.count + i]
            elif not self.has_kwargs:
                return NO_FIT
            elif not self.ignores_kwargs:
                pairs[2 * others], pairs[2 * others + 1] = names[i], call.args[call.count + i]
                others += 1
        if not others:
            return end
        parts[end] = <PyObject*>keywords_mark
        sort_by_name(pairs, others)
        return end + 1 + 2 * others

    cdef inline Py_ssize_t number_of(self, PyObject* name) noexcept:
        """Of the parameter that takes this keyword. One that is written in a call is interned."""
        cdef PyObject** own = PySequence_Fast_ITEMS(self.names)
        cdef bint is_interned = PyUnicode_CHECK_INTERNED(name)
        cdef Py_ssize_t number
        for number in range(self.positional_only, self.positional + self.keyword_only):
            if own[number] == name or not (is_interned or PyUnicode_Compare(own[number], name)):
                return number
        return NO_FIT

    cdef Py_ssize_t drop_ignored(
        self, PyObject** parts, Py_ssize_t count, Py_ssize_t extra
    ) noexcept:
        cdef const char* is_ignored = self.is_ignored
        cdef Py_ssize_t end_of_args = self.positional + extra, kept = 0, place
        cdef bint is_dropped
        for place in range(count):
            if place < self.positional:
                is_dropped = is_ignored[place]
            elif place < end_of_args:
                is_dropped = self.ignores_args
            else:
                is_dropped = place < end_of_args + self.keyword_only and is_ignored[place - extra]
            if not is_dropped:
                parts[kept] = parts[place]
                kept += 1
        return kept
