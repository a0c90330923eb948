"""Values of the data libraries. Each function makes new ones, which all differ from each other."""

import attrs
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pydantic
import pydantic.v1

LONG = 100_000


def with_one_change(values):
    """Neither a sample nor a repr would show it."""
    values = list(values)
    values[len(values) // 3] += values[1]
    return values


def numpy_values():
    grid = np.arange(6).reshape(2, 3)
    return [
        *(np.arange(LONG), np.array(with_one_change(range(LONG)))),
        *(np.zeros(4, kind) for kind in ("i8", "u8", "f8", ">i8", "M8[s]", "M8[ms]", "U2", "O")),
        *(grid, grid.T, grid.reshape(3, 2), grid.ravel(), grid.ravel()[::2], grid[:0], grid.T[:0]),
        *(np.zeros(2, [(name, "i4")]) for name in "ab"),
        *(np.array([each], object) for each in (1, 1.0, True, "1", None, {"a": 1})),
        *(np.array([each], np.dtypes.StringDType()) for each in ("a" * 50, "a" * 49 + "b")),
        *(np.ma.array([1, 2], mask=mask) for mask in ([0, 0], [0, 1])),
        *(np.float64(0), np.float64(-0.0), np.float64("nan"), np.float32(0), np.array(0.0), 0.0),
        *(np.datetime64(1, "s"), np.datetime64(1000, "ms"), np.str_("a"), np.True_, np.dtype("i4")),
    ]


def pandas_values():
    noon = pd.Timestamp("2020-01-01 12:00", tz="UTC")
    with_attrs = pd.DataFrame({"a": [1, 2]})
    with_attrs.attrs["unit"] = "m"
    texts = list(map(str, range(LONG)))
    return [
        *(pd.DataFrame({"a": each}) for each in (range(LONG), with_one_change(range(LONG)))),
        *(
            pd.Series(each, dtype=kind)
            for each in (texts, with_one_change(texts))
            for kind in ("O", "str")
        ),
        *(pd.DataFrame(each) for each in ({"a": [1, 2]}, {"b": [1, 2]}, {"a": [1.0, 2.0]}, {})),
        *(pd.DataFrame([[1, 2]], columns=list(names)) for names in ("ab", "ba", "aa")),
        with_attrs,
        *(pd.Series([1, 2], index=index) for index in (None, [1, 0], pd.Index([1, 0], name="i"))),
        pd.Series([1, 2], name="a"),
        *(pd.Series([each], dtype="Int64") for each in (0, None)),
        *(pd.Series([each], dtype="boolean") for each in (False, None)),
        *(
            pd.Series([each], dtype=kind)
            for each in ("a", None)
            for kind in ("string[python]", "string[pyarrow]")
        ),
        *(pd.Series([each], dtype="O") for each in (1, "1", None, float("nan"), pd.NA, [1], noon)),
        *(pd.Series([1], dtype=kind) for kind in ("int64[pyarrow]", "Sparse[int64]", "m8[s]")),
        *(
            pd.Categorical(["a"], list(names), ordered=o)
            for names in ("ab", "ac")
            for o in (False, True)
        ),
        *(
            pd.Series([each])
            for each in (noon, noon.tz_convert("Europe/Paris"), noon.tz_convert(None))
        ),
        *(pd.MultiIndex.from_tuples([(1, each)]) for each in "ab"),
        *(pd.date_range(noon, periods=1, freq=freq) for freq in "hD"),
        *(pd.period_range("2020", periods=1, freq=freq) for freq in "MD"),
        *(pd.interval_range(0, 2, closed=closed) for closed in ("left", "right")),
        *(noon, noon.tz_convert("Europe/Paris"), noon + pd.Timedelta(1), pd.NaT, pd.NA),
        *(pd.Timedelta(1), pd.Timedelta(2), pd.Period("2020"), pd.Period("2021")),
    ]


def polars_values():
    return [
        *(pl.DataFrame({"a": each}) for each in (range(LONG), with_one_change(range(LONG)))),
        *(pl.DataFrame({name: [1, 2, 3]}).slice(start, 2) for name in "ab" for start in (0, 1)),
        *(pl.Series("a", [1], kind) for kind in (pl.Int64, pl.UInt64, pl.Datetime("ms"))),
        pl.Series("a", [1], pl.Datetime("ms", "UTC")),
        *(pl.Series([each], dtype=pl.String) for each in ("a" * 50, "a" * 49 + "b", "", None)),
        *(
            pl.Series([each], dtype=kind)
            for each in "ab"
            for kind in (pl.Categorical, pl.Enum(["a", "b"]))
        ),
        *(pl.Series([each], dtype=pl.Object) for each in ({1}, {2})),
        *(pl.Series([each]) for each in ([1, 2], [1], {"x": 1}, {"y": 1})),
        pl.DataFrame(),
    ]


def arrow_values():
    table = pa.table({"a": [1, 2, 3]})
    return [
        *(pa.array(each) for each in (range(LONG), with_one_change(range(LONG)))),
        *(table, table.slice(0, 2), table.slice(1, 2), table.rename_columns(["b"])),
        *(table.replace_schema_metadata({"k": "v"}), table.to_batches()[0], table.schema),
        *(pa.array([each], kind) for each in (0, None) for kind in (pa.int64(), pa.uint64())),
        *(pa.array([each]).dictionary_encode() for each in "ab"),
        *(pa.chunked_array([[1], [each]]) for each in (2, 3)),
        *(pa.scalar(1), pa.scalar(2), pa.scalar(1, pa.int8())),
    ]


class Filter(pydantic.BaseModel, extra="allow"):
    x: object = 1
    _tenant: str = "a"


class OldFilter(pydantic.v1.BaseModel):
    x: object = 1


@attrs.define
class Slotted:
    x: object


@attrs.frozen
class Frozen:
    x: object


def model_values():
    private = Filter()
    private._tenant = "b"
    return [
        *(
            kind(x=x)
            for kind in (Filter, OldFilter, Slotted, Frozen)
            for x in (1, True, [1], {"a": Filter()})
        ),
        *(Filter(), Filter(more=1), Filter(more=2), private),
        *(pydantic.RootModel[list[int]]([each]) for each in (1, 2)),
    ]


MAKERS = [numpy_values, pandas_values, polars_values, arrow_values, model_values]


def results_of_two_rounds(function):
    """For each maker, what a function gives for its values, and then for copies of them."""
    return {make.__name__: [[function(each) for each in make()] for _ in "12"] for make in MAKERS}
