"""The system calls that event loops need."""

from libc.stdint cimport uint32_t
from posix.time cimport itimerspec


cdef extern from "<sys/epoll.h>" nogil:
    ctypedef union epoll_data_t:
        void* ptr
    struct epoll_event:
        uint32_t events
        epoll_data_t data
    enum:
        EPOLL_CLOEXEC, EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD
        EPOLLIN, EPOLLOUT, EPOLLERR, EPOLLHUP, EPOLLRDHUP
    const uint32_t EPOLLET
    int epoll_create1(int flags)
    int epoll_ctl(int poller, int operation, int descriptor, epoll_event* event)
    int epoll_wait(int poller, epoll_event* events, int most, int timeout_ms)

cdef extern from "<sys/socket.h>" nogil:
    enum:
        MSG_NOSIGNAL, SHUT_WR
    ssize_t recv(int descriptor, void* data, size_t length, int flags)
    ssize_t send(int descriptor, const void* data, size_t length, int flags)
    int shutdown(int descriptor, int how)

cdef extern from "<sys/timerfd.h>" nogil:
    enum:
        TFD_CLOEXEC, TFD_NONBLOCK
    int timerfd_create(int clock, int flags)
    int timerfd_settime(int timer, int flags, const itimerspec* new, itimerspec* old)


cdef inline int watch(
    int poller, int operation, int descriptor, uint32_t events, void* owner
) noexcept nogil:
    cdef epoll_event event
    event.events = events
    event.data.ptr = owner
    return epoll_ctl(poller, operation, descriptor, &event)
