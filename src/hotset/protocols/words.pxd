"""Splits a line of text into words, some of which may be quoted."""

from libc.string cimport memcmp

from hotset.commands.dispatch.handler cimport is_word, lowered
from hotset.engine.base.buffer cimport Buffer, Bytes, append, bytes_at, reserve_bytes


cdef inline bint is_space(char character) noexcept nogil:
    return character in b" \t\r"


cdef inline int hex_value(char character) noexcept nogil:
    if b"0" <= character <= b"9":
        return character - c"0"
    return lowered(character) - c"a" + 10 if b"a" <= lowered(character) <= b"f" else -1


cdef inline const char* unescape(const char* text, const char* end, char* byte) noexcept nogil:
    """Read what follows a backslash, and return where the escape ends."""
    if text[0] == b"x" and end - text > 2 and hex_value(text[1]) >= 0 and hex_value(text[2]) >= 0:
        byte[0] = hex_value(text[1]) * 16 + hex_value(text[2])
        return text + 3
    byte[0] = (
        c"\n" if text[0] == b"n"
        else c"\r" if text[0] == b"r"
        else c"\t" if text[0] == b"t"
        else c"\b" if text[0] == b"b"
        else c"\a" if text[0] == b"a"
        else text[0]
    )
    return text + 1


cdef inline const char* unquote(const char* text, const char* end, Buffer* target) noexcept nogil:
    """Copy the quoted text that starts here. Return where it ends, or NULL if it does not."""
    cdef char quote = text[0]
    text += 1
    while text < end and text[0] != quote:
        if text[0] == b"\\" and end - text > 1 and (quote == b'"' or text[1] == quote):
            text = unescape(text + 1, end, target.data + target.end)
        else:
            target.data[target.end] = text[0]
            text += 1
        target.end += 1
    return text + 1 if text < end else NULL


cdef inline bint opens_quote(char character, bint like_shell) noexcept nogil:
    return character == b'"' or like_shell and character == b"'"


cdef inline const char* read_word(
    const char* text, const char* end, bint like_shell, Buffer* unquoted, Bytes* word
) noexcept nogil:
    cdef const char* start = text
    while text < end and not is_space(text[0]):
        if opens_quote(text[0], like_shell) and (like_shell or text == start):
            break
        text += 1
    word[0] = bytes_at(start, text - start)
    if text == end or is_space(text[0]):
        return text
    # Room for the rest of the line, once, so that earlier words' addresses stay good.
    if not unquoted.end and not reserve_bytes(unquoted, end - start):
        return NULL
    word.data = unquoted.data + unquoted.end
    text = start
    while text and text < end and not is_space(text[0]):
        if text != start and not like_shell:
            return NULL
        if opens_quote(text[0], like_shell):
            text = unquote(text, end, unquoted)
        else:
            unquoted.data[unquoted.end] = text[0]
            unquoted.end += 1
            text += 1
    word.length = unquoted.data + unquoted.end - word.data
    unquoted.end += 1  # paid for by the quotes; it shows that even an empty word is in here
    return text


cdef inline bint split_words(
    Bytes line, bint like_shell, Buffer* words, Buffer* unquoted
) noexcept nogil:
    """Add the line's words to `words`. False if its quotes are unbalanced.

    A shell also has single quotes, and quotes within a word. Otherwise only a double quote
    that begins a word is special, so JSON such as {"a":1} needs no escaping.
    """
    cdef const char* text = line.data
    cdef const char* end = text + line.length
    cdef Bytes word
    while text and text < end:
        if is_space(text[0]):
            text += 1
        else:
            text = read_word(text, end, like_shell, unquoted, &word)
            append(words, &word, sizeof(word))
    return text != NULL


cdef inline bint is_http(Bytes line) noexcept nogil:
    """Whether this is the first line, or the Host header, of an HTTP request."""
    cdef size_t verb = 0, spaces = 0, i
    if is_word(bytes_at(line.data, min(line.length, <size_t>5)), "host:"):
        return True
    if line.length < 14 or memcmp(line.data + line.length - 9, b" HTTP/", 6):
        return False
    for i in range(line.length):
        spaces += line.data[i] == b" "
        verb += not spaces
    cdef Bytes method = bytes_at(line.data, verb)
    return spaces == 2 and (
        is_word(method, "get") or is_word(method, "post") or is_word(method, "put")
        or is_word(method, "head") or is_word(method, "delete") or is_word(method, "options")
        or is_word(method, "patch") or is_word(method, "connect") or is_word(method, "pri")
    )
