"""What identifies a datetime in the usual time zones, without the cost of formatting it."""

from cpython.datetime cimport (
    datetime_day, datetime_fold, datetime_hour, datetime_microsecond, datetime_minute,
    datetime_month, datetime_second, datetime_tzinfo, datetime_year, get_utc,
)
from cpython.object cimport Py_TYPE
from libc.stdint cimport int64_t
from libc.string cimport strcmp


cdef inline int64_t local_time_of(object moment) noexcept:
    """All of its fields but the zone, in one number."""
    cdef int64_t months = datetime_year(moment) * 13 + datetime_month(moment)
    cdef int64_t days = months * 32 + datetime_day(moment)
    cdef int64_t minutes = (days * 24 + datetime_hour(moment)) * 60 + datetime_minute(moment)
    cdef int64_t seconds = minutes * 60 + datetime_second(moment)
    return (seconds * 1_000_000 + datetime_microsecond(moment)) * 2 + datetime_fold(moment)


cdef inline object zone_of(object moment):
    """Its zone's name, which is empty if it has none; or None, which leaves it to `stand_ins`.

    The module that calls this must have called `import_datetime`.
    """
    zone = datetime_tzinfo(moment)
    if zone is None:
        return ""
    if zone is get_utc():
        return "UTC"
    if strcmp(Py_TYPE(zone).tp_name, "zoneinfo.ZoneInfo") == 0:
        return zone.key
    return None
