"""Every cache tells the same values apart, even where they are equal, and takes chosen keys."""

import array
import dataclasses
import enum
import re
from collections import Counter, defaultdict, deque
from datetime import UTC, datetime, time, timedelta, timezone
from decimal import Decimal
from ipaddress import ip_address, ip_network
from uuid import UUID
from zoneinfo import ZoneInfo

import msgspec
import pytest
from pydantic import HttpUrl, SecretStr

from hotset import Cache, UnstableKey, cached, register_key


@dataclasses.dataclass(frozen=True)
class Frozen:
    x: object
    note: object = dataclasses.field(default=None, compare=False)


@dataclasses.dataclass
class Mutable:
    x: object


class Struct(msgspec.Struct):
    x: object


NOON = datetime(2020, 1, 1, 12, tzinfo=UTC)
HOUR = timedelta(hours=1)


def different_values():
    return [
        *(NOON, NOON.astimezone(timezone(HOUR)), NOON.astimezone(timezone(HOUR, "CET"))),
        *(NOON.astimezone(ZoneInfo(name)) for name in ("Europe/Paris", "Europe/Berlin")),
        *(datetime(2020, 1, 1, fold=fold) for fold in (0, 1)),
        *(time(12, tzinfo=UTC), time(13, tzinfo=timezone(HOUR))),
        *map(Decimal, ["2.5", "2.500", "0", "-0", "NaN"]),
        *(complex(0, 0.0), complex(0, -0.0), range(0), range(1, 1)),
        *(kind(x) for kind in (Frozen, Mutable, Struct) for x in (1, 1.0, True, [1], [NOON])),
        Frozen(1, note="counts too"),
        [Decimal("2.5")],
        [Decimal("2.50")],
        *(slice(5), slice(10), re.compile("a"), re.compile("a", re.I), ZoneInfo("Europe/Paris")),
        *(Counter("a"), Counter("aa"), defaultdict(int, a=1), deque("a"), deque("a", 1)),
        *(ip_address("127.0.0.1"), ip_address("::1"), ip_network("127.0.0.1"), UUID(int=1)),
        *(HttpUrl(f"http://localhost/{path}") for path in "ab"),
        *map(SecretStr, "ab"),
        *(array.array(code, [0]) for code in "iI"),
        *(memoryview(b"abcd"), memoryview(b"abcd")[::2], memoryview(b"abcd").cast("B", (2, 2))),
        *(bytes(2**20) + end for end in (b"a", b"b")),
        bytearray(2**20) + b"a",
    ]


def test_values_that_can_be_told_apart_have_their_own_entries(memoize, serial):
    function = memoize(lambda x: serial())
    results = [function(each) for each in different_values() + different_values()]
    assert results == [*range(len(results) // 2)] * 2


def test_changing_a_model_gives_a_miss(memoize, serial):
    function, model = memoize(lambda x: serial()), Mutable([1])
    before = function(model)
    model.x.append(2)
    assert [before, function(model), function(Mutable([1]))] == [0, 1, 0]


def test_cache_keeps_a_models_own_equality_where_its_fields_cannot_serve(serial):
    @dataclasses.dataclass(eq=False)
    class Node:
        parent: object = None

    class Opaque:
        __hash__ = None

    function, node = cached(Cache())(lambda x: serial()), Node()
    node.parent = node
    assert [function(node), function(node), function(Node())] == [0, 0, 1]
    assert [function(Frozen(1, note=Opaque())) for _ in range(2)] == [2, 2]
    with pytest.raises(UnstableKey, match=r"the argument 'x'.*ignore="):
        function(Mutable(Opaque()))


def test_class_says_what_identifies_it_as_an_argument_and_as_self(cache, serial):
    class Account:
        def __init__(self, number):
            self.number, self.connection = number, object()

        def __cache_key__(self):
            return self.number

        @cached(cache)
        def balance(self):
            return serial()

    class Savings(Account):
        pass

    function = cached(cache)(lambda accounts: serial())
    accounts = Account(7), Account(7), Account(8), Savings(7), 7
    assert [function([each]) for each in accounts] == [0, 0, 1, 2, 3]
    assert [each.balance() for each in accounts[:4]] == [4, 4, 5, 6]
    assert Account(7).balance.invalidate()


def test_registered_key_applies_to_subclasses_and_from_then_on(cache, serial):
    @dataclasses.dataclass
    class Request:
        path: str
        received_at: float

    class Secure(Request):
        pass

    function = cached(cache)(lambda request: serial())
    assert [function(Request("/", at)) for at in (1, 2)] == [0, 1]
    register_key(Request, lambda request: request.path)
    assert [function(kind("/", at)) for kind in (Request, Secure) for at in (1, 2)] == [2, 2, 3, 3]


def test_chosen_key_that_has_no_key_itself_is_refused(memoize):
    class Endless:
        def __cache_key__(self):
            return self

    with pytest.raises(UnstableKey, match="the argument 'x'"):
        memoize(lambda x: 1)(Endless())


@pytest.mark.parametrize(
    ("given", "function", "message"),
    [
        (Frozen(1), id, "takes a class first"),
        (str, str.lower, "the key of str cannot be changed"),
        (Frozen, "x", "takes a function"),
    ],
)
def test_bad_registration_is_refused(given, function, message):
    with pytest.raises(TypeError, match=message):
        register_key(given, function)


def test_cache_heeds_an_equality_that_knows_more_than_the_fields(serial):
    @dataclasses.dataclass(frozen=True)
    class Query:
        text: str
        plan: object = dataclasses.field(init=False, compare=False)

    class Tagged:
        def __eq__(self, other):
            return self.tag == other.tag

        def __hash__(self):
            return 1

    @dataclasses.dataclass(eq=False)
    class Row(Tagged):
        pass

    class Moment(Tagged, datetime):
        pass

    function, values = cached(lambda x: serial()), []
    for tag in "ab":
        for value in Row(), Moment(2020, 1, 1):
            value.tag = tag
            values.append(value)
    assert [function(each) for each in values * 2] == [0, 1, 2, 3] * 2
    assert [function(Query(text)) for text in "aab"] == [4, 4, 5]


def test_key_that_is_registered_late_applies_to_instances_already_seen(serial):
    class Account:
        @cached
        def balance(self):
            return serial()

    account = Account()
    account.balance()
    register_key(Account, lambda _: 7)
    account.balance.invalidate()
    assert [account.balance(), Account().balance()] == [1, 1]


def test_members_that_an_enum_makes_up_are_told_apart(memoize):
    class Code(enum.IntEnum):
        OK = 0

        @classmethod
        def _missing_(cls, value):
            member = int.__new__(cls, value)
            member._name_, member._value_ = "UNKNOWN", value
            return member

    assert list(map(memoize(lambda code: int(code)), map(Code, (0, 5, 6)))) == [0, 5, 6]
