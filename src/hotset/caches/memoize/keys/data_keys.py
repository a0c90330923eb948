"""Stand-ins for arrays, data frames and Arrow data: their type, shape and whole content.

Content is never sampled. It is digested with XXH3, which reads memory about as fast as it can be
copied, and has 128 bits. That rules out collisions by chance, though not ones that are crafted.

A library is reached only through `sys.modules`, where it must be if one of its values is here.
"""

import marshal
import sys
from collections.abc import Callable
from typing import Any

from xxhash import xxh3_128_digest

StandIn = Callable[[Any], object]

_PLAIN_TYPES = {str, bytes, int, float, bool, type(None)}
_MARSHAL_WITHOUT_REFERENCES = 2  # later versions depend on which equal values are one object


def stand_in_for(kind: type, moment: StandIn) -> StandIn | None:
    """For a type of one of these libraries. `moment` is the stand-in for a datetime."""
    library = kind.__module__.partition(".")[0]
    if (library, kind.__name__) == ("pandas", "Timestamp"):
        return lambda stamp: (moment(stamp), stamp.unit)
    by_name = _BY_LIBRARY[library]
    return next((by_name[base.__name__] for base in kind.__mro__ if base.__name__ in by_name), None)


def _objects(values: list[object]) -> object:
    """Python objects have no buffer. Plain ones are digested, so that a key does not hold them."""
    if set(map(type, values)) <= _PLAIN_TYPES:
        return xxh3_128_digest(marshal.dumps(values, _MARSHAL_WITHOUT_REFERENCES))
    return values


def _buffer(value: Any) -> object:
    with memoryview(value) as view:
        return (
            view.format,
            view.shape,
            xxh3_128_digest(view if view.c_contiguous else view.tobytes()),
        )


# numpy


def _ndarray(array: Any) -> object:
    kind, flat = array.dtype, sys.modules["numpy"].asarray(array).ravel()
    if kind.hasobject or not kind.itemsize:
        return repr(kind), array.shape, _objects(flat.tolist())
    return repr(kind), array.shape, xxh3_128_digest(flat.view("u1"))


def _masked_array(array: Any) -> object:
    return array.data, sys.modules["numpy"].ma.getmaskarray(array), array.fill_value


def _numpy_scalar(scalar: Any) -> object:
    return repr(scalar.dtype), scalar.tolist() if scalar.dtype.hasobject else scalar.tobytes()


# pandas


def _data_frame(frame: Any) -> object:
    columns = [column.array for _, column in frame.items()]
    return frame.columns, frame.index, frame.attrs, columns


def _series(series: Any) -> object:
    return series.name, series.index, series.attrs, series.array


def _index(index: Any) -> object:
    return index.name, str(getattr(index, "freq", None)), index.array


def _extension_array(array: Any) -> object:
    """Any that has no quicker way, by its elements."""
    if getattr(array.dtype, "storage", "").startswith("pyarrow"):
        return repr(array.dtype), array.__arrow_array__()
    return repr(array.dtype), _objects(list(array))


def _nullable_array(array: Any) -> object:
    kind = array.dtype.numpy_dtype
    return array.isna(), array.to_numpy(kind, na_value=kind.type(0))


def _times(array: Any) -> object:
    zone = getattr(array, "tz", None)
    return str(array.dtype), repr(zone), array.asi8


# polars and Arrow. Their IPC format can be read back whole, so it leaves nothing out.


def _polars_frame(frame: Any) -> object:
    polars = sys.modules["polars"]
    types = [repr(kind) for kind in frame.dtypes]
    if polars.Object in frame.dtypes:  # which would be written as addresses
        return frame.columns, types, [column.to_list() for column in frame.get_columns()]
    written = frame.rechunk().write_ipc_stream(None, compat_level=polars.CompatLevel.oldest())
    return frame.shape, types, xxh3_128_digest(written.getbuffer())


def _arrow_table(table: Any) -> object:
    arrow = sys.modules["pyarrow"]
    sink = arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table.combine_chunks())
    return xxh3_128_digest(sink.getvalue())


def _arrow_array(array: Any) -> object:
    return sys.modules["pyarrow"].table({"": array})


_BY_LIBRARY: dict[str, dict[str, StandIn]] = {  # and by the name of a class or of one of its bases
    "builtins": {"memoryview": _buffer},
    "array": {"array": _buffer},
    "numpy": {
        "ndarray": _ndarray,
        "MaskedArray": _masked_array,
        "generic": _numpy_scalar,
        "dtype": repr,
    },
    "pandas": {
        "DataFrame": _data_frame,
        "Series": _series,
        "Index": _index,
        "RangeIndex": lambda index: (index.name, index.start, index.stop, index.step),
        "MultiIndex": lambda index: (list(index.names), list(index.levels), list(index.codes)),
        "ExtensionArray": _extension_array,
        "StringArray": _extension_array,
        "NumpyExtensionArray": lambda array: sys.modules["numpy"].asarray(array),
        "BaseMaskedArray": _nullable_array,
        "DatetimeLikeArrayMixin": _times,
        "Categorical": lambda array: (array.codes, array.categories, array.ordered),
        "Interval": lambda interval: (interval.left, interval.right, interval.closed),
        "Timedelta": lambda delta: delta.to_timedelta64(),
        "Period": lambda period: (period.ordinal, period.freqstr),
        "NAType": repr,
        "NaTType": repr,
    },
    "polars": {"DataFrame": _polars_frame, "Series": lambda series: series.to_frame()},
    "pyarrow": {
        "Table": _arrow_table,
        "RecordBatch": lambda batch: sys.modules["pyarrow"].Table.from_batches([batch]),
        "Array": _arrow_array,
        "ChunkedArray": _arrow_array,
        "Scalar": lambda scalar: sys.modules["pyarrow"].repeat(scalar, 1),
        "Schema": lambda schema: schema.empty_table(),
    },
}
