"""What all protocols share: running pipelined requests in order, in prefetched batches.

A GET of a large store mostly waits for memory. So a session parses a batch of requests, starts to
prefetch all of their entries, and only then runs them, in order. Parsing and prefetching change
nothing, so a batch may be dropped at any request and parsed again later. That happens when a
request is parked, when the client is too far behind with reading its replies, or when the server
has no room for a long reply.

Requests are run where they lie in the caller's bytes. Only what cannot be run yet is copied.
"""

from libc.stdint cimport SIZE_MAX
from libc.stdio cimport snprintf
from libc.string cimport memchr

from hotset.commands.dispatch.execute cimport execute, finish_parked, prepare
from hotset.commands.dispatch.reply_size cimport values_returned
from hotset.commands.stats.stopwatch cimport count_untimed
from hotset.engine.base.buffer cimport append, borrow, consume, contents, discard, size_of
from hotset.engine.base.clock cimport monotonic_ns
from hotset.engine.shards.prefetch cimport LOOKAHEAD_STEPS, Prefetch, look_further
from hotset.engine.shards.seqlock_read cimport sched_getcpu
from hotset.protocols.words cimport is_http, split_words

import hotset.commands.catalog  # no-cython-lint


cdef enum:
    # Enough that the first request's cache miss is over when the last one's is started.
    BATCH = 32
    # Requests wait while the unread replies outweigh them by this much. The server holds
    # whichever is smaller, and a client that writes a whole pipeline first is never stuck.
    UNREAD_ALLOWANCE = 1024 * 1024
    LARGEST_IDLE_BUFFER = 4096


cdef inline void prefetch_batch(Parsed* batch, size_t count, Overlap overlap) noexcept nogil:
    cdef size_t step, i
    for step in range(LOOKAHEAD_STEPS):
        for i in range(count):
            look_further(&batch[i].request.key, &batch[i].request.ahead)
        if step == 0 and overlap.run != NULL:  # most of the entries are now on their way
            overlap.run(overlap.context)


cdef class Session:
    def __cinit__(self):
        self.most_output = SIZE_MAX

    def __dealloc__(self):
        discard(&self.input)
        discard(&self.words)
        discard(&self.unquoted)

    def feed(self, bytes data not None):
        """Take bytes from the client, and return all reply bytes that are ready."""
        cdef Bytes view = borrow(data)
        with nogil:
            self.receive(view, Overlap(NULL, NULL))
        view = contents(&self.client.reply.output)
        replies = view.data[:view.length]
        consume(&self.client.reply.output, view.length)
        return replies

    def resume(self, result):
        """Give the parked reply. Later requests run when the session is next driven."""
        finish_parked(self.client, result)

    cdef Outcome parse(self, Bytes input, Parsed* parsed) noexcept nogil:
        """Read one request. After INCOMPLETE, the next input starts with the same bytes."""
        return MALFORMED

    cdef void answer(self, Parsed* parsed) noexcept nogil:
        if parsed.problem:
            self.client.reply.error(parsed.problem)
        elif parsed.request.count:
            execute(self.client, &parsed.request)

    cdef Outcome find_line(self, Bytes input, Bytes* line, Parsed* parsed) noexcept nogil:
        cdef const char* newline = <const char*>memchr(
            input.data + self.scanned, b"\n", input.length - self.scanned
        )
        line[0] = Bytes(input.data, newline - input.data if newline else input.length)
        if line.length and line.data[line.length - 1] == b"\r":
            line.length -= 1
        if line.length > self.client.limits.max_line_size:
            return self.over_limit(
                parsed, "the line", "max-line-size", self.client.limits.max_line_size
            )
        if line.length > LONGEST_BEFORE_AUTH and not self.client.authenticated:
            parsed.problem = "NOAUTH Authentication required before a request of this size."
            return MALFORMED
        self.scanned = 0 if newline else input.length
        if not newline:
            return INCOMPLETE
        if is_http(line[0]):
            return MALFORMED  # without a word: a web page sent it
        parsed.request.size = newline + 1 - input.data
        return PARSED

    cdef Outcome parse_line(self, Bytes input, bint like_shell, Parsed* parsed) noexcept nogil:
        cdef Bytes line
        cdef Outcome outcome = self.find_line(input, &line, parsed)
        if outcome != PARSED:
            return outcome
        if not split_words(line, like_shell, &self.words, &self.unquoted):
            parsed.problem = "ERR Protocol error: unbalanced quotes in request"
        elif self.words.end // sizeof(Bytes) - parsed.first_word > self.client.limits.max_arguments:
            return self.over_limit(
                parsed, "the number of arguments", "max-arguments", self.client.limits.max_arguments
            )
        return PARSED

    cdef Outcome over_limit(
        self, Parsed* parsed, const char* what, const char* setting, size_t limit
    ) noexcept nogil:
        snprintf(
            self.problem, sizeof(self.problem), "ERR Protocol error: %s is over %s (%zu)",
            what, setting, limit,
        )
        parsed.problem = self.problem
        return MALFORMED

    cdef void receive(self, Bytes data, Overlap overlap) noexcept nogil:
        cdef size_t used = 0
        cdef bint has_backlog = size_of(&self.input) > 0
        self.client.traffic.received += data.length
        if not has_backlog:
            used = self.run(data, overlap)
        if used < data.length and not self.client.closing:
            append(&self.input, data.data + used, data.length - used)
            self.client.traffic.backlog = size_of(&self.input)
        if self.input.failed:
            self.fail("OOM the server has no memory left for this request")
        elif has_backlog:
            self.advance(overlap)

    cdef void advance(self, Overlap overlap) noexcept nogil:
        """Run the requests that were kept for later."""
        consume(&self.input, self.run(contents(&self.input), overlap))
        if self.client.closing or not size_of(&self.input):
            discard(&self.input)
        self.client.traffic.backlog = size_of(&self.input)

    cdef void fail(self, const char* error) noexcept nogil:
        """End the session, with a last error unless that is NULL."""
        if error and not self.client.closing:
            self.client.reply.error(error)
        self.client.closing = self.has_failed = True
        self.stalled = self.lacks_room = False

    cdef inline bint is_running(self) noexcept nogil:
        return not (self.client.closing or self.stalled) and self.client.parked is None

    cdef inline size_t parse_batch(
        self, Bytes input, Parsed* batch, Outcome* outcome
    ) noexcept nogil:
        """Return how many requests are ready. The outcome is that of the last attempt."""
        # Limits depend on whether the password was given, so until then they go one by one.
        # So they do while each must be checked for room.
        cdef size_t most = BATCH if self.client.authenticated and not self.is_rationed else 1
        cdef size_t count = 0
        cdef Parsed* parsed
        self.words.end = self.unquoted.end = 0
        while count < most and input.length and not self.unquoted.end:
            parsed = &batch[count]
            parsed.problem, parsed.ends_batch = NULL, False
            parsed.first_word = self.words.end // sizeof(Bytes)
            outcome[0] = self.parse(input, parsed)
            if self.words.failed or self.unquoted.failed:
                parsed.problem = "OOM the server has no memory left for this request"
                outcome[0] = MALFORMED
            if outcome[0] != PARSED:
                break
            parsed.request.count = self.words.end // sizeof(Bytes) - parsed.first_word
            parsed.request.spec, parsed.request.ahead = NULL, Prefetch(NULL, NULL, False)
            if parsed.request.count and not parsed.problem:
                parsed.request.words = <Bytes*>self.words.data + parsed.first_word
                prepare(self.client, &parsed.request)
            if count:
                parsed[-1].request.recurs = parsed[-1].request.spec == parsed.request.spec
            input = Bytes(input.data + parsed.request.size, input.length - parsed.request.size)
            count += 1
            if parsed.ends_batch:
                break
        return count

    cdef inline size_t answer_batch(self, Parsed* batch, size_t count, size_t left) noexcept nogil:
        """Return how many of the `left` bytes of input were used."""
        cdef size_t used = 0, set_aside = self.client.traffic.set_aside, i
        cdef size_t most = min(self.most_output, self.client.limits.max_unread)
        cdef const Buffer* output = &self.client.reply.output
        self.client.stopwatch.started_ns = monotonic_ns()
        self.client.scratch.processor = sched_getcpu()
        for i in range(count):
            self.stalled = size_of(output) + set_aside > min(UNREAD_ALLOWANCE + left - used, most)
            if not self.is_running():
                self.scanned = 0  # it was about a later request than the next to be parsed
                break
            # The words may have moved since, to make room for those of later requests.
            batch[i].request.words = <Bytes*>self.words.data + batch[i].first_word
            self.answer(&batch[i])
            if self.client.parked is not None and self.client.parked.repeats:
                self.scanned = 0
                break
            used += batch[i].request.size
        count_untimed(&self.client.stopwatch)
        return used

    cdef bint has_room_for(self, const Parsed* parsed) noexcept nogil:
        if self.client.traffic.set_aside + size_of(&self.client.reply.output) > self.most_output:
            return True  # it will stall instead, since it is the client that must make room
        return values_returned(self.client, &parsed.request) <= self.most_output

    cdef size_t run(self, Bytes input, Overlap overlap) noexcept nogil:
        """Run the requests in the input as far as possible, and return the bytes used."""
        cdef Parsed batch[BATCH]
        cdef Outcome outcome = PARSED
        cdef size_t used = 0, count
        self.stalled = self.lacks_room = False
        while used < input.length and outcome == PARSED and self.is_running():
            count = self.parse_batch(Bytes(input.data + used, input.length - used), batch, &outcome)
            if self.is_rationed and count and not self.has_room_for(&batch[0]):
                self.lacks_room = True
                break
            prefetch_batch(batch, count, overlap)
            used += self.answer_batch(batch, count, input.length - used)
            if outcome == MALFORMED and self.is_running():
                self.fail(batch[count].problem)
        if self.words.capacity > LARGEST_IDLE_BUFFER or self.unquoted.capacity:
            discard(&self.words)
            discard(&self.unquoted)
        return used
