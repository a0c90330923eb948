"""Which edits make a function another version, and which do not.

In each source, «before¦after» is the edit. The function is `f`.
"""

import importlib
import re
import sys
import textwrap

import pytest

from hotset.caches.memoize.function_identity import FunctionIdentity

PRELUDE = """
import collections, contextlib, dataclasses, datetime, decimal, enum, functools, heapq, logging
import os, pathlib, re, threading, types, typing
from hotset import cached
"""
LIBRARIES = (
    "attrs",
    "dateutil",
    "django",
    "httpx",
    "msgspec",
    "numpy",
    "pandas",
    "pydantic",
    "sqlalchemy",
)

EDITS = {
    "body": "def f(x): return x «+¦-» 1",
    "slice": "def f(xs): return xs[:«5¦10»]",
    "type of a literal": "def f(): return «1¦1.0»",
    "very long integer": f"def f(): return 0x«1¦2»{'0' * 5000}",
    "order of parameters": "def f(«a, b¦b, a»): return a - b",
    "nested function": "def f(xs): return sorted(xs, key=lambda x: x[«0¦1»])",
    "extent of a try": "def f(g):\n« g(1)\n try:¦ try:\n  g(1)»\n  g(2)\n except OSError: pass",
    "returned text that is also the docstring": "def f():\n '«a¦b»'\n return '«a¦b»'",
    "helper below": "def f(): return g()\ndef g(): return h()\ndef h(): return «1¦2»",
    "helper in a comprehension": "def f(xs): return [g(x) for x in xs]\ndef g(x): return «1¦2»",
    "helpers that call each other": "def f(): return g()\ndef g(): return f() + «1¦2»",
    "default": "def f(x=«1¦2»): return x",
    "memoized method of an instance": """
        class Repository:
            @cached
            def get(self): return «1¦2»
        get = Repository().get
        def f(): return get()""",
    "helper's default": "def g(n=«1¦2»): return n\ndef f(): return g()",
    "function as a default": "def g(): return «1¦2»\ndef f(h=g): return h()",
    "helper from a factory": "def make(n): return lambda: n\ng = make(«1¦2»)\ndef f(): return g()",
    "partial": "g = functools.partial(round, ndigits=«1¦2»)\ndef f(x): return g(x)",
    "imported name": "from math import «floor¦ceil» as g\ndef f(x): return g(x)",
    "memoized helper": "@cached\ndef g(): return «1¦2»\ndef f(): return g()",
    "lru_cache helper": "@functools.lru_cache\ndef g(): return «1¦2»\ndef f(): return g()",
    "context manager": "@contextlib.contextmanager\ndef g(): yield «1¦2»\ndef f(): return g()",
    "singledispatch": """
        @functools.singledispatch
        def g(x): pass
        @g.register(int)
        def _(x): return «1¦2»
        def f(x): return g(x)""",
    "function under a decorator": """
        def logged(g):
            def wrapper(): return g()
            return functools.wraps(g)(wrapper)
        @logged
        def f(): return «1¦2»""",
    "helper in the closure, defined below": """
        def make():
            def f(): return g()
            def g(): return «1¦2»
            return f
        f = make()""",
    "constant": "RATE = «1¦2»\ndef f(): return RATE",
    "private constant": "_RATE = «1¦2»\ndef f(): return _RATE",
    "nested constant": "RATES = {'a': [1, {«2¦3»}]}\ndef f(): return RATES['a']",
    "order of a dict": "RATES = {«'a': 1, 'b': 2¦'b': 2, 'a': 1»}\ndef f(): return list(RATES)",
    "constant that is copied and changed": """
        BASE = {'a': «1¦2»}
        def f():
            own = BASE
            own = dict(own)
            own['b'] = BASE['a']
            return own""",
    "constant as a subscript": "KEY = [«1¦2»]\ndef f(d): d[KEY[0]] = KEY",
    "decimal": "RATE = decimal.Decimal('«2.5¦2.50»')\ndef f(): return RATE",
    "duration": "AGE = datetime.timedelta(«1¦2»)\ndef f(): return AGE",
    "zone": "AT = datetime.time(tzinfo=«None¦datetime.UTC»)\ndef f(): return AT",
    "long pattern": "WORD = re.compile('x' * 300 + '«a¦b»')\ndef f(): return WORD",
    "path": "DATA = pathlib.Path(__file__).parent / '«a¦b».csv'\ndef f(): return DATA",
    "read-only dict": "RATES = types.MappingProxyType({1: «1¦2»})\ndef f(): return RATES",
    "table of functions": "OPS = {'a': lambda: «1¦2», 'b': lambda: «2¦1»}\ndef f(): return OPS",
    "array": "import numpy\nW = numpy.arange(5000)\nW[2500] = «1¦2»\ndef f(): return W",
    "frame": "import pandas\nT = pandas.DataFrame({'a': [«1¦2»]})\ndef f(): return T.add(1)",
    "settings": """
        @dataclasses.dataclass
        class Settings: rate: int
        SETTINGS = Settings(«1¦2»)
        def f(): return SETTINGS.rate""",
    "field with a name that another class assigns": """
        class Meter:
            def reset(self): self.rate = self.copy().rate = type(self).rate = 0
        @dataclasses.dataclass
        class Settings: rate: int
        SETTINGS = Settings(«1¦2»)
        def f(): return SETTINGS.rate, Meter""",
    "argument of a constant": """
        class Tax:
            def __init__(self, rate): self.rate, self.token = rate, os.urandom(8)
        TAX = Tax(«1¦2»)
        def f(): return TAX.rate""",
    "constant on an instance": """
        class Settings:
            def __init__(self, rate): self.RATE = rate
        settings = Settings(«1¦2»)
        def f(): return settings.RATE""",
    "method of a global instance": """
        class Repository:
            def get(self): return «1¦2»
        repository = Repository()
        def f(): return repository.get()""",
    "another method": """
        class Shop:
            def f(self): return self.g()
            def g(self): return «1¦2»
        f = Shop.f""",
    "class constant": "class Shop:\n RATE = «1¦2»\n def f(self): return self.RATE\nf = Shop.f",
    "class attribute that instances replace": """
        class Shop:
            rate = «1¦2»
            def set(self, rate): self.rate = rate
        def f(): return Shop().rate""",
    "base's property": """
        class Base:
            @property
            def rate(self): return «1¦2»
        class Shop(Base): pass
        def f(): return Shop().rate""",
    "class method": "class C:\n @classmethod\n def g(cls): return «1¦2»\ndef f(): return C.g()",
    "nested class": "class C:\n class Meta: fields = ['a'«¦, 'b'»]\ndef f(): return C()",
    "enum member": "class E(enum.Enum):\n a = «1¦2»\ndef f(x): return E(x)",
    "named tuple": "P = collections.namedtuple('P', 'x«¦ y»')\ndef f(x): return P(*x)",
    "typed dict": "class D(typing.TypedDict):\n x: «int¦str»\ndef f() -> D: pass",
    "dataclass field": "@dataclasses.dataclass\nclass C:\n x: int\n« y: int¦»\ndef f(): return C",
    "dataclass by a call": "C = dataclasses.make_dataclass('C', ['«x¦y»'])\ndef f(): return C",
    "named tuple's class": "class P(typing.NamedTuple): c: 'C'\nclass C: x = «1¦2»\ndef f(): P",
    "msgspec constant": """
        import msgspec
        class C(msgspec.Struct): x: int
        LIMITS = C(«1¦2»)
        def f(): return LIMITS""",
    "attrs default": "import attrs\n@attrs.define\nclass C: x: int = «1¦2»\ndef f(): return C()",
    "msgspec default": "import msgspec\nclass C(msgspec.Struct): x: int = «1¦2»\ndef f(): C()",
    "pydantic alias": """
        import pydantic
        class C(pydantic.BaseModel): x: int = pydantic.Field(alias='«a¦b»')
        def f(): return C""",
    "pydantic validator": """
        import pydantic
        class C(pydantic.BaseModel):
            x: int
            @pydantic.field_validator('x')
            @classmethod
            def check(cls, x): return x + «1¦2»
        def f(): return C""",
    "model in a model in the return annotation": """
        import pydantic
        class Line(pydantic.BaseModel): count: int = «1¦2»
        class Order(pydantic.BaseModel): lines: list[Line] | None
        def f() -> typing.Optional[dict[str, Order]]: pass""",
    "argument of a generic model": """
        import pydantic
        class Line(pydantic.BaseModel): count: int = «1¦2»
        def f() -> pydantic.RootModel[list[Line]]: pass""",
    "annotation as text": "def f() -> 'list[C] | None': pass\nclass C: x: «int¦str»",
    "forward reference": "def f() -> typing.List['C']: pass\nclass C: x: «int¦str»",
    "SQLAlchemy column": """
        import sqlalchemy, sqlalchemy.orm
        class Row(sqlalchemy.orm.declarative_base()):
            __tablename__ = 'rows'
            «id¦number» = sqlalchemy.Column(sqlalchemy.Integer, primary_key=True)
        def f(): return Row""",
    "getattr with a literal": """
        class Settings: pass
        settings = Settings()
        settings.VAT = «1¦2»
        def f(): return getattr(settings, 'VAT', 0)""",
    "order of a dict of functions": """
        def a(): pass
        def b(): pass
        RULES = {«'a': a, 'b': b¦'b': b, 'a': a»}
        def f(): return list(RULES)""",
    "function behind a library's object": """
        import numpy
        @numpy.vectorize
        def g(x): return «1¦2»
        def f(): return g(1)""",
    "model behind a library's object": """
        import pydantic
        class C(pydantic.BaseModel): x: int = «1¦2»
        adapter = pydantic.TypeAdapter(list[C])
        def f(): return adapter""",
    "field with a setter that is not called": """
        @dataclasses.dataclass
        class Settings:
            rate: int
            def override(self, rate): self.rate = rate
        SETTINGS = Settings(«1¦2»)
        def f(): return SETTINGS.rate""",
    "converted argument of a constant": """
        class Tax:
            def __init__(self, options, clock=os.times):
                super().__init__()
                rate = options.get('rate') or 0
                self._rate = decimal.Decimal(rate) / 100
                self.token = f'{rate}{os.urandom(8)}'
                self.label = self.token + str(rate)
                self.salt = options.get('salt') or os.urandom(8)
                self.made = clock()
        TAX = Tax({'rate': «1¦2»}, functools.partial(os.urandom, 8))
        def f(): return TAX""",
}
CONSTANTS = {
    "defaultdict": "X = collections.defaultdict(list, a=[«1¦2»])",
    "defaultdict with a literal default": "X = collections.defaultdict(lambda: 1, a=«0¦2»)",
    "default of a defaultdict": "X = collections.defaultdict(lambda: «1¦2»)",
    "Counter": "X = collections.Counter(a=«1¦2»)",
    "deque": "X = collections.deque([«1¦2»])",
    "argparse": "import argparse\nX = argparse.Namespace(a=«1¦2»)",
    "network": "import ipaddress\nX = ipaddress.ip_network('10.0.0.0/«8¦9»')",
    "decimal context": "X = decimal.Context(prec=«1¦2»)",
    "ConfigParser": "import configparser\nX = configparser.ConfigParser({'a': '«1¦2»'})",
    "relativedelta": "import dateutil.relativedelta as r\nX = r.relativedelta(days=«1¦2»)",
    "pandas offset": "import pandas\nX = pandas.DateOffset(days=«1¦2»)",
    "business days": "import pandas\nX = pandas.offsets.BDay(«1¦2»)",
    "pydantic URL": "import pydantic\nX = pydantic.HttpUrl('http://localhost/«a¦b»')",
    "base URL": "import httpx\nX = httpx.Client(base_url='http://localhost/«a¦b»')",
    "Q": "import django.db.models as m\nX = m.Q(a=1) | m.Q(b__lt=m.F('c') + «1¦2»)",
    "engine": "import sqlalchemy as s\nX = s.create_engine('sqlite:///«a¦b».db')",
    "table": "import sqlalchemy as s\nX = s.Table('t', s.MetaData(), s.Column('«a¦b»'))",
    "select": "import sqlalchemy as s\nX = s.select(s.column('a')).where(s.column('b') > «1¦2»)",
    "order of a select": "import sqlalchemy as s\nX = s.select().order_by(s.«asc¦desc»('a'))",
    "select of a model's column": """import sqlalchemy as s, sqlalchemy.orm
class Row(s.orm.declarative_base()):
    __tablename__, a, b = 'rows', s.Column(s.Integer, primary_key=True), s.Column(s.Integer)
X = s.select(Row.«a¦b»)""",
}
EDITS |= {name: f"{source}\ndef f(): return X" for name, source in CONSTANTS.items()}
if sys.version_info >= (3, 12):
    EDITS["type statement"] = "type Rows = list[C]\ndef f() -> Rows: pass\nclass C: x: «int¦str»"
if sys.version_info >= (3, 14):
    EDITS["forward annotation"] = "def f(x: Absent) -> C: pass\nclass C: x: «int¦str»"

HARMLESS_EDITS = {
    "docstring": "def f(x):\n« 'Text.'\n¦» if x: return None\n return 'a', 5",
    "docstring's text": "def f():\n '«a¦b»'\n return g()\ndef g():\n '«a¦b»'",
    "class's docstring": "@dataclasses.dataclass\nclass C:\n« 'Text.'\n¦» x: int\ndef f(): C()",
    "local class's docstring": "def f():\n«\n¦» class C:\n«  'Text.'\n¦»  x = 1",
    "comments": "«# a\n\n¦»class C:\n«# b\n¦» def g(self): pass\ndef f():\n«# c\n¦» return C",
    "layout": "def f(a, b):\n try:«\n  ¦ »return max(a,«\n¦ »b)\n except OSError:«\n  ¦ »pass",
    "a function that is not reached": "def f(): pass\ndef g(): return «1¦2»",
    "a constant that is not reached": "A, B = 1, «1¦2»\ndef f(): return A",
    "a variable": "count = «1¦2»\ndef f(): return count",
    "the folder": """
        BASE_DIR = pathlib.Path(__file__).resolve().parent.parent
        HERE = os.path.dirname(__file__)
        PATHS = {'db': f'sqlite:///{HERE}/db', 'data': BASE_DIR / 'data'}
        def f(): return BASE_DIR, HERE, PATHS""",
    "clients and locks": """
        class Client:
            def __init__(self): self.token = os.urandom(8)
        CLIENT, LOCK, LOG = Client(), threading.Lock(), logging.getLogger('«a¦b»')
        def f(): return CLIENT, LOCK, LOG""",
}

# Each changes a capitalised name when it runs.
STATE = {
    "append": "CALLS = []\ndef f(): CALLS.append(1)",
    "item": "SEEN = {}\ndef f(): SEEN[len(SEEN) if SEEN else -1] = 1",
    "item of an item": "SEEN = {'a': [0]}\ndef f(): SEEN['a'][0] += 1",
    "method of an item": "SEEN = {'a': []}\ndef f(): SEEN['a'].append(1)",
    "slice": "SEEN = [0]\ndef f(): SEEN[:0] = [1]",
    "deletion": "SEEN = [1, 2, 3]\ndef f(): del SEEN[0]",
    "alias": "SEEN = set()\ndef f():\n seen = SEEN\n seen.add(1)",
    "heap": "HEAP = []\ndef f(): heapq.heappush(HEAP, 1)",
    "global": "COUNT = 0\ndef f():\n global COUNT\n COUNT += 1",
    "global that starts unassigned": "def f():\n global LAST\n LAST = 1\n return LAST",
    "lazy client": """
        class Client: pass
        client = None
        def f():
            global client
            client = client or Client()""",
    "in a helper that is met later": "N = []\ndef f(): return len(N), g()\ndef g(): N.append(1)",
    "in a nested function": "CALLS = []\ndef f(): (lambda: CALLS.append(1))()",
    "defaultdict": "SEEN = collections.defaultdict(int)\ndef f(): return SEEN[1]",
    "defaultdicts with other factories": """
        A, B = collections.defaultdict(lambda: 1.5), collections.defaultdict(lambda: [os.getpid()])
        def f(): return A[1], B[1]""",
    "deque": "SEEN = collections.deque()\ndef f(): SEEN.appendleft(1)",
    "Counter": "SEEN = collections.Counter()\ndef f(): SEEN.subtract('a')",
    "ConfigParser": """
        import configparser
        CONFIG = configparser.ConfigParser()
        def f(): CONFIG.read_string('[a]')""",
    "a setter that is called": """
        @dataclasses.dataclass
        class Settings:
            rate: int = 0
            def override(self, rate): self.rate = rate
        SETTINGS = Settings()
        def f(): return SETTINGS.rate, g()
        def g(): SETTINGS.override(1)""",
    "what libraries' values work out when they are used": """
        import decimal, ipaddress, django.db.models as m
        NET, CONTEXT = ipaddress.ip_network('10.0.0.0/8'), decimal.Context()
        ACTIVE = m.Q(a=m.F('b'))
        def f(): return NET.broadcast_address, hash(ACTIVE), CONTEXT.divide(1, 3)""",
    "mutable default": "def g(memo={}): memo[1] = 1\ndef f(): g()",
    "decorator's count": """
        def counted(g):
            count, calls = 0, []
            def wrapper():
                nonlocal count
                count += 1
                calls.append(g())
            return wrapper
        @counted
        def g(): pass
        def f(): g()""",
    "class's counters": """
        class C:
            A = B = D = E = 0
            seen, _instance = [], None
            def g(self):
                C.A += 1
                type(self).B += 1
                self.__class__.D += 1
                self.seen.append(1)
            @classmethod
            def h(cls):
                cls.E += 1
                cls._instance = cls()
        def f(): C().g(), C.h()""",
    "model's fields": """
        @dataclasses.dataclass
        class Stats:
            hits: int = 0
            misses: int = 0
            def miss(self): self.misses += 1
        STATS = Stats()
        def f():
            STATS.hits += 1
            STATS.miss()""",
    "an instance's counter": """
        class Counter:
            def __init__(self, count, seen): self.count, self.seen = count, seen
            def add(self):
                self.count += 1
                self.seen.append(1)
        COUNTER = Counter(0, [])
        def f(): COUNTER.add()""",
    "what the standard library adds to classes": """
        import copy
        class E(enum.Flag): A, B = 1, 2
        class C:
            @functools.cached_property
            def x(self): return E.A | ~E.A
        def f(): return copy.copy(C()).x, C.__annotations__, f.__annotations__""",
    "a pydantic model that is completed on first use": """
        import pydantic
        class A(pydantic.BaseModel): b: 'B | None' = pydantic.Field(None, alias='c')
        class B(pydantic.BaseModel): x: int = 1
        def f(): return A(c={}).model_dump(), A.model_json_schema(), A.__signature__""",
    "SQLAlchemy's mappers": """
        import sqlalchemy as sql, sqlalchemy.orm as orm
        Base, ENGINE = orm.declarative_base(), sql.create_engine('sqlite://')
        class A(Base):
            __tablename__ = 'a'
            id = sql.Column(sql.Integer, primary_key=True)
        class B(Base):
            __tablename__ = 'b'
            id = sql.Column(sql.ForeignKey('a.id'), primary_key=True)
            a = orm.relationship(A, backref='bs')
        COUNT = sql.select(B.id, sql.func.count().label('n')).group_by(B.id).subquery()
        QUERIES = [
            sql.select(A).join(COUNT, COUNT.c.id == A.id).where(A.id.in_([1]), ~(A.id > 2)),
            sql.select(A).limit(3),
            sql.select(B).join(B.a).options(orm.joinedload(B.a)).order_by(sql.cast(B.id, sql.Text)),
            sql.union(sql.select(A.__table__), sql.select(orm.aliased(A).id + 1)),
        ]
        def f():
            Base.metadata.create_all(ENGINE)
            with orm.Session(ENGINE) as session: [session.execute(each).all() for each in QUERIES]
            with orm.Session(ENGINE) as session: session.query(A).all(), B()
            ENGINE.dispose()""",
}


def sides_of(source):
    return [re.sub("(?s)«(.*?)¦(.*?)»", side, source) for side in (r"\1", r"\2")]


@pytest.fixture
def load(project, monkeypatch):
    """Deploys modules in a new folder, and imports the one named `shop`."""
    names = set()

    def forget():
        for name in [each for each in sys.modules if each.partition(".")[0] in names]:
            del sys.modules[name]

    def load(shop, future="", **others):
        for library in LIBRARIES:
            if f"import {library}" in shop:
                pytest.importorskip(library)
        names.update(name.partition("__")[0] for name in ("shop", *others))
        forget()
        source = future + PRELUDE + textwrap.dedent(shop)
        monkeypatch.syspath_prepend(project.deploy(shop=source, **others))
        return importlib.import_module("shop")

    yield load
    forget()


def identity_of(function, version=None, key=None):
    return FunctionIdentity(function, b"a cache", frozenset(), version, key)


def digest_of(function, **options):
    return identity_of(function, **options).code().digest


with_either_annotations = pytest.mark.parametrize(
    "future", ["", "from __future__ import annotations"], ids=["objects", "text"]
)


@with_either_annotations
@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_to_what_is_reached_is_a_new_version(load, edit, future):
    before, after = sides_of(EDITS[edit])
    digests = [digest_of(load(source, future).f) for source in (before, before, after)]
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.parametrize("edit", HARMLESS_EDITS)
def test_a_harmless_edit_is_the_same_version(load, edit):
    assert len({digest_of(load(source).f) for source in sides_of(HARMLESS_EDITS[edit])}) == 1


@with_either_annotations
@pytest.mark.parametrize("state", STATE)
def test_version_does_not_depend_on_what_has_run(load, state, future):
    shop = load(STATE[state], future)
    identity = identity_of(shop.f)
    before = identity.code()
    shop.f()
    assert identity.code().digest == before.digest
    assert all(namespace.get(name) is value for namespace, name, value in before.bindings)


@pytest.mark.parametrize("edit", ["body", "helper below", "constant", "function under a decorator"])
def test_family_outlasts_an_edit(load, edit):
    assert len({identity_of(load(each).f).family for each in sides_of(EDITS[edit])}) == 1


def test_with_a_version_only_that_counts(load):
    old, new = (load(source).f for source in sides_of(EDITS["body"]))
    assert digest_of(old, version=1) == digest_of(new, version=1)
    assert len({digest_of(old, version=each) for each in (None, 0, 1, "1", 2)}) == 5


def test_a_registry_counts_the_same_whichever_module_is_imported_first(load):
    plugin = "from registry import ALL\ndef run(): pass\nALL[__name__] = run"
    modules = {"registry": "ALL = {}", "one": plugin, "two": plugin}
    source = "import «one, two¦two, one»\nfrom registry import ALL\ndef f(): return ALL"
    assert len({digest_of(load(each, **modules).f) for each in sides_of(source)}) == 1


def test_the_log_shows_which_constant_differs(load, caplog):
    source = "A, B = 1, «1¦2»\nclass C: at = «1¦2»\ndef f(): return A, B, C"
    logs = []
    for shop in map(load, sides_of(source)):
        caplog.clear()
        with caplog.at_level("DEBUG", "hotset"):
            digest_of(shop.f)
        lines = [
            re.fullmatch(r"the version of shop.f counts (.+) as (.+)", m) for m in caplog.messages
        ]
        logs.append(dict(line.groups() for line in lines))
    assert logs[0]["shop.A"] == logs[1]["shop.A"]
    differing = {name for name in logs[0] if logs[0][name] != logs[1][name]}
    assert differing == {"shop.B", "shop.f", "shop.C.at", "shop.C"}


def test_key_function_counts():
    assert digest_of(max, key=lambda x: x.id) != digest_of(max, key=lambda x: x.name)


def test_a_local_class_counts_once_it_is_given(load):
    source = """
        def make():
            class Shop:
                def f(self): return self.g()
                def g(self): return «1¦2»
            return Shop"""
    digests = set()
    for shop in map(load, sides_of(source)):
        identity = identity_of((kind := shop.make()).f)
        identity.owner = kind
        digests.add(identity.code().digest)
    assert len(digests) == 2


@pytest.mark.parametrize(
    "shop",
    [
        "import lib.rates\ndef f(): return lib.rates.rate()",
        "from lib import rates\ndef f(): return rates.RATE",
        "def f():\n from lib.rates import rate\n return rate()",
        "def f():\n from lib import prices\n return prices.rate()",
    ],
)
def test_another_module_of_the_application_counts(load, shop):
    def digest(rates):
        return digest_of(load(shop, lib__rates=rates, lib__prices="from .rates import rate").f)

    rates = "RATE = {}\ndef rate():\n {}return RATE"
    assert digest(rates.format(1, "")) == digest("'Text.'\n" + rates.format(1, "'Text.';"))
    assert digest(rates.format(1, "")) != digest(rates.format(2, ""))


def test_a_late_import_is_not_run_and_counts_the_same_once_it_has_been(project):
    project.deploy(
        rates="print('imported')",
        main="""
        from hotset.caches.memoize.function_identity import FunctionIdentity
        def f(): import rates
        identity = FunctionIdentity(f, b"", frozenset(), None, None)
        before = identity.code()
        print("calling")
        f()
        print(identity.code() == before)
        import time; time.sleep(0.05)  # a file's times are coarser than the clock
        with open(__file__.replace("main", "rates"), "a") as file:
            file.write(" # the code that is running may no longer be this")
        print(identity.code() == before)
        """,
    )
    assert project.run().split() == ["calling", "imported", "True", "False"]


def test_an_installed_package_counts_only_for_its_own_functions(load, tmp_path, monkeypatch):
    digests = []
    for number in 1, 2:
        folder = tmp_path / str(number) / "site-packages"
        folder.mkdir(parents=True)
        (folder / "vendor.py").write_text(f"def g(): return h()\ndef h(): return {number}")
        monkeypatch.syspath_prepend(folder)
        shop = load("from vendor import g\ndef f(): return g()")
        digests.append((digest_of(shop.f), digest_of(shop.g)))
        del sys.modules["vendor"]
    assert digests[0][0] == digests[1][0]
    assert digests[0][1] != digests[1][1]


def test_bindings_name_what_counted_and_what_is_not_yet_defined(load):
    shop = load("A = b = 1\ndef g(): return A, b, later, len\ndef f() -> 'Absent': return g()")
    bindings = {name: value for _, name, value in identity_of(shop.f).code().bindings}
    assert bindings == {"g": shop.g, "A": 1, "later": None, "__spec__": shop.__spec__}


def test_a_long_chain_and_deep_data_need_no_deep_stack(load):
    chain = "\n".join(f"def g{n}(): return g{n + 1}()" for n in range(1500))
    data = "DEEP = []\nfor _ in range(5000): DEEP = [DEEP, DEEP]"
    source = f"{data}\ndef f(): return g0(), DEEP\n{chain}\ndef g1500(): return «1¦2»"
    assert len({digest_of(load(each).f) for each in sides_of(source)}) == 2
