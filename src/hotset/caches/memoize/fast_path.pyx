# cython: boundscheck=False, wraparound=False
"""A call of a memoized function, as far as it goes without Python code.

A call arrives by vectorcall. Its arguments are bound to parts, on the stack. In a Cache most parts
are looked up where they lie, so that a hit allocates nothing; otherwise the key is made and read.
The usual miss on a Cache goes to the `Leader`. Any other goes to the `Memoizer`, with the key and
what was read, so that neither is worked out twice.

The state here is changed by whole fields, and only `space` loses an object while calls run.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.object cimport Py_TYPE
from cpython.ref cimport Py_INCREF
from cpython.sequence cimport PySequence_Fast_ITEMS
from cpython.tuple cimport PyTuple_New, PyTuple_SET_ITEM

from hotset.caches.local.native_keys cimport quick_hash
from hotset.caches.memoize.keys.binding cimport Call, Parts
from hotset.caches.ticks cimport ticks_in

from hotset.caches.loading import flight as flights
from hotset.caches.loading.policy import GaveCoroutine
from hotset.caches.memoize.keys import stand_ins
from hotset.caches.memoize.keys.names import importable_name


cdef extern from "Python.h":
    object PyObject_Vectorcall(object function, PyObject** args, size_t count, PyObject* names)
    Py_ssize_t PyVectorcall_NARGS(size_t flagged)

cdef extern from "hotset/caches/memoize/stack.h":
    bint is_stack_short()

cdef enum:
    PARTS_AT_HAND = 24  # which need no allocation

cdef object NOTHING = flights.NOTHING, rule_for = stand_ins.rule_for
cdef object UNKNOWN = object()
cdef dict rules = stand_ins.rules


@cython.final
@cython.freelist(8)
cdef class Miss:
    """A call that found no fresh result.

    Attributes:
        key: Its key, or NOTHING if the key space must be checked first.
        was_read: The cache has been asked, and has counted it.
        old: The stale value that the cache then gave, or NOTHING.
    """

    cdef readonly object key, old
    cdef readonly bint was_read
    cdef Py_hash_t hashed
    cdef bint is_native  # its key is hashed and compared without Python code

    def __init__(self):
        self.key = self.old = NOTHING


cdef inline Miss new_miss(object key, Py_hash_t hashed):
    cdef Miss miss = Miss.__new__(Miss)
    miss.key, miss.hashed, miss.old = key, hashed, NOTHING
    return miss


# From a call to its parts

cdef inline object find_parts(FastPath self, const Call* call, Parts* parts):
    """`parts.items` has room for PARTS_AT_HAND. Return what must be kept while they are used."""
    if self.key_function is not None:
        given = PyObject_Vectorcall(self.key_function, call.args, call.count, call.names)
        parts.items[0], parts.count, parts.has_instance = <PyObject*>given, 1, False
        return given
    if self.binder.takes_as_given(call):
        parts.items, parts.count, kept = call.args, call.count, None
    else:
        kept = bind(self, call, parts)
    parts.count = self.binder.without_defaults(parts.items, parts.count)
    cdef bint starts_by_position = parts.count > 0 and call.count + self.binder.positional > 0
    parts.has_instance = self.has_instance and starts_by_position
    return kept


cdef object bind(FastPath self, const Call* call, Parts* parts):
    room = None
    if self.binder.room_for(call) > PARTS_AT_HAND:
        room = PyBytes_FromStringAndSize(NULL, self.binder.room_for(call) * sizeof(PyObject*))
        parts.items = <PyObject**>PyBytes_AS_STRING(room)
    parts.count = self.binder.bind(call, parts.items)
    if parts.count < 0:
        raise self.keys.misfit(positional_of(call), keywords_of(call))
    return room


cdef tuple tuple_of(PyObject** items, Py_ssize_t count, object first=None):
    """With `first` in the place of the first, if it is given."""
    cdef tuple made = PyTuple_New(count)
    cdef Py_ssize_t i
    for i in range(count):
        item = <object>items[i] if i or first is None else first
        Py_INCREF(item)
        PyTuple_SET_ITEM(made, i, item)
    return made


cdef inline tuple positional_of(const Call* call):
    return tuple_of(call.args, call.count)


cdef dict keywords_of(const Call* call):
    cdef tuple names = <tuple>call.names if call.names else ()
    cdef Py_ssize_t i
    return {names[i]: <object>call.args[call.count + i] for i in range(len(names))}


# From parts to a key

cdef inline Miss make_key(FastPath self, KeySpace space, const Call* call, const Parts* parts):
    try:
        key = key_with_token(self, space, parts) if parts.has_instance else space.key_of(parts)
        return new_miss(key, 0 if self.core is None else quick_hash(key))
    except (TypeError, RecursionError):
        pass
    return make_key_carefully(self, space, call, parts)


cdef object key_with_token(FastPath self, KeySpace space, const Parts* parts):
    """The parts may be the caller's own array, so the token goes in a copy."""
    part = instance_part(self, <object>parts.items[0])
    cdef tuple items = tuple_of(parts.items, parts.count, part)
    cdef Parts copy = Parts(PySequence_Fast_ITEMS(items), parts.count, False)
    return space.key_of(&copy)


cdef inline bint has_chosen_key(object instance) except -1:
    return (rules.get(<size_t>Py_TYPE(instance)) or rule_for(type(instance))).is_chosen


cdef object instance_part(FastPath self, object instance):
    """A token, unless the instance says what identifies it, or is a class that has a name."""
    if has_chosen_key(instance):
        return instance
    if self.core is None and isinstance(instance, type) and "<" not in instance.__qualname__:
        return importable_name(instance)  # without its code, so that the key outlasts a deploy
    return self.instances.token_for(instance)


cdef Miss make_key_carefully(FastPath self, KeySpace space, const Call* call, const Parts* parts):
    """Find each part that has no key. A default is then marked, and any other is named."""
    cdef list items = [<object>parts.items[i] for i in range(parts.count)]
    cdef Parts copy = Parts(NULL, 1, False)
    for number, given in enumerate(items):
        try:
            if number == 0 and parts.has_instance:
                items[0] = instance_part(self, given)
            copy.items = PySequence_Fast_ITEMS(items) + <Py_ssize_t>number
            hash(space.key_of(&copy))
        except (TypeError, RecursionError) as error:
            mark = self.binder.mark_default(given) if self.key_function is None else None
            if mark is None:
                args, kwargs = positional_of(call), keywords_of(call)
                raise self.keys.unstable(given, error, args, kwargs) from None
            items[number] = mark
    copy = Parts(PySequence_Fast_ITEMS(items), parts.count, False)
    key = space.key_of(&copy)
    return new_miss(key, hash(key))


# From a call to its result

cdef inline KeySpace space_of(FastPath self):
    with cython.critical_section(self):
        return self.space


cdef inline object look_up(FastPath self, const Call* call):
    """The call's fresh result, or else a Miss."""
    cdef PyObject* at_hand[PARTS_AT_HAND]
    cdef Parts parts
    cdef KeySpace space = space_of(self)
    if space is None or (space.is_checked and space.needs_check()):
        return new_miss(NOTHING, 0)
    parts.items = at_hand
    _kept = find_parts(self, call, &parts)
    found = space.hit_in_place(&parts, self.margin, NOTHING, UNKNOWN)
    if found is not NOTHING and found is not UNKNOWN:
        self.counts.add_hit()
        return found
    cdef Miss miss = make_key(self, space, call, &parts)
    if found is UNKNOWN or (parts.has_instance and has_chosen_key(<object>parts.items[0])):
        return read(self, miss)
    miss.is_native = True
    return miss


cdef object read(FastPath self, Miss miss):
    if self.core is not None:
        found = self.core.hit(miss.key, miss.hashed, self.margin, NOTHING)
    elif self.fetch is None:
        return miss
    else:
        found, is_stale = self.fetch(miss.key, self.grace)
        miss.was_read = True
        if is_stale:
            miss.old, found = found, NOTHING
    if found is NOTHING:
        return miss
    self.counts.add_hit()
    return found


cdef inline bint has_code_changed(KeySpace space) except -1:
    return space is None or (space.is_checked and space.has_code_changed())


cdef object load(FastPath self, Miss miss, const Call* call):
    if is_stack_short():
        raise RecursionError("maximum recursion depth exceeded: the thread's stack is nearly full")
    if self.leader is None or miss.key is NOTHING or has_code_changed(space_of(self)):
        return self._memoizer.answer(miss, positional_of(call), keywords_of(call))
    if self.is_watching:
        self.is_watching = self._memoizer.watch_miss(positional_of(call), keywords_of(call))
    try:
        value = self.leader.load(miss.key, miss.hashed, miss.is_native, call)
    except GaveCoroutine as gave:
        return self._memoizer.become_async(gave.args[0], positional_of(call), keywords_of(call))
    if value is NOTHING:
        return self._memoizer.answer(miss, positional_of(call), keywords_of(call))
    if self.has_instance and call.count:
        self.instances.remember(miss.key, <object>call.args[0])
    elif self.has_instance:
        self.keys.remember(miss.key, (), keywords_of(call))
    return value


cdef object answer(object wrapper, PyObject** args, size_t flagged, PyObject* names):
    cdef Call call = Call(args, PyVectorcall_NARGS(flagged), names)
    if (<FastPath>wrapper).answer_async is not None:
        return start_coroutine(<FastPath>wrapper, &call)
    found = look_up(<FastPath>wrapper, &call)
    return load(<FastPath>wrapper, <Miss>found, &call) if type(found) is Miss else found


cdef object start_coroutine(FastPath self, const Call* call):
    """The cache is read only when it is awaited."""
    cdef tuple names = <tuple>call.names if call.names else ()
    return self.answer_async(tuple_of(call.args, call.count + len(names)), names)


cdef inline Call call_of(tuple values, tuple names) except *:
    if len(names) > len(values):
        raise ValueError("each keyword needs a value")
    cdef PyObject* keywords = <PyObject*>names if names else NULL
    return Call(PySequence_Fast_ITEMS(values), len(values) - len(names), keywords)


cdef class FastPath:
    """The base of MemoizedFunction. Its methods are for the Memoizer and its CallKeys.

    They take a call as its `values`, of which the last are those of the keywords in `names`.
    """

    def __cinit__(self):
        self.vectorcall = answer

    def _set_up(self, memoizer, keys, Counts policy not None, LocalCore core, Leader leader):
        self._memoizer, self.keys, self.counts = memoizer, keys, policy
        self.binder, self.instances = keys.binder, keys.instances
        self.key_function = keys.key_function
        self.grace, self.margin = policy.grace, ticks_in(policy.grace, 1_000_000)
        self.core, self.leader, self.is_watching = core, leader, True

    def _set_mode(self, fetch, answer_async):
        """The caller keeps the old ones alive, since a call under way may be reading them."""
        self.fetch, self.answer_async = fetch, answer_async

    def _set_space(self, KeySpace space):
        with cython.critical_section(self):
            space, self.space = self.space, space  # the old one is let go of afterwards

    def _key_by_instance(self):
        self.has_instance = self.key_function is None and not self.binder.ignores_first

    def _look_up(self, tuple values not None, tuple names not None):
        cdef Call call = call_of(values, names)
        return look_up(self, &call)

    def _key_in(self, KeySpace space not None, tuple values not None, tuple names not None):
        cdef PyObject* at_hand[PARTS_AT_HAND]
        cdef Parts parts
        cdef Call call = call_of(values, names)
        parts.items = at_hand
        _kept = find_parts(self, &call, &parts)
        return make_key(self, space, &call, &parts).key
