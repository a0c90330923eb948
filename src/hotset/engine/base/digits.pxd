"""64-bit integers to and from decimal text.

Only the one canonical spelling parses (no "+", no leading zero, no "-0"), so text that
parses can be stored as a number and given back byte for byte.
"""

from libc.stdint cimport INT64_MAX, UINT64_MAX, int64_t, uint64_t

from hotset.engine.base.buffer cimport Bytes


cdef enum:
    MAX_DIGITS = 20  # with the sign


cdef inline bint parse_integer(Bytes text, int64_t* number) noexcept nogil:
    if text.length == 0 or text.length > MAX_DIGITS:
        return False
    cdef bint negative = text.data[0] == b"-"
    cdef size_t first = 1 if negative else 0
    if not 0 < text.length - first < MAX_DIGITS:
        return False
    if text.data[first] == b"0" and text.length > 1:
        return False
    cdef uint64_t magnitude = 0
    cdef size_t i
    for i in range(first, text.length):
        if not b"0" <= text.data[i] <= b"9":
            return False
        magnitude = magnitude * 10 + (text.data[i] - c"0")
    if magnitude > <uint64_t>INT64_MAX + (1u if negative else 0u):
        return False
    number[0] = <int64_t>(-magnitude if negative else magnitude)
    return True


cdef inline bint parse_unsigned(Bytes text, uint64_t* number) noexcept nogil:
    """As memcached reads it, which allows a "+" and leading zeros."""
    cdef size_t first = 1 if text.length > 0 and text.data[0] == b"+" else 0, i
    cdef uint64_t digit
    number[0] = 0
    for i in range(first, text.length):
        digit = <unsigned char>text.data[i] - <uint64_t>c"0"
        if digit > 9 or number[0] > (UINT64_MAX - digit) // 10:
            return False
        number[0] = number[0] * 10 + digit
    return text.length > first


cdef inline size_t write_integer(char* text, int64_t number) noexcept nogil:
    """Write at most MAX_DIGITS bytes, and return how many."""
    if number >= 0:
        return write_unsigned(text, number)
    text[0] = b"-"
    return 1 + write_unsigned(text + 1, -<uint64_t>number)


cdef inline size_t write_unsigned(char* text, uint64_t number) noexcept nogil:
    cdef uint64_t limit = 10
    cdef size_t length = 1
    while number >= limit and length < MAX_DIGITS:
        limit *= 10
        length += 1
    cdef char* digit = text + length - 1
    while digit != text:
        digit[0] = c"0" + number % 10
        digit, number = digit - 1, number // 10
    text[0] = c"0" + number
    return length
