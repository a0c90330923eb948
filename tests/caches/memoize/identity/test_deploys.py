"""Real processes that share results across runs, deploys and a notebook's cells."""

import re
import sys
import uuid

import pytest

pytestmark = pytest.mark.usefixtures("store_dir")


@pytest.fixture(params=["SharedCache", "RemoteCache"])
def cache_source(request):
    """The expression that opens the cache."""
    if request.param == "RemoteCache":
        url = request.getfixturevalue("valkey_url")
        return f"hotset.RemoteCache({url!r}, prefix={uuid.uuid4().hex!r})"
    if sys.platform != "linux":
        pytest.skip("a SharedCache needs Linux")
    return "hotset.SharedCache('app')"


MAIN = """
import sys
import shop
for action in sys.argv[1:]:
    print(eval(action, vars(shop)))
"""


def shop_with(cache_source, rate, options=""):
    return (
        f"""
import os, hotset
from rates import rate

@hotset.cached({cache_source}, {options})
def price(id):
    print("ran", end=" ")
    return id * rate()
""",
        f"RATE = {rate}\ndef rate(): return RATE",
    )


def deploy(project, *arguments, **options):
    shop, rates = shop_with(*arguments, **options)
    return project.deploy(main=MAIN, shop=shop, rates=rates)


def test_results_outlast_a_deploy_unless_it_changes_what_they_depend_on(project, cache_source):
    outputs = []
    for rate in 2, "2  # a comment\n\n", 3:
        deploy(project, cache_source, rate)
        outputs.append(project.run("price(7)"))
    assert outputs == ["ran 14", "14", "ran 21"]


def test_with_a_version_results_outlast_any_edit_until_it_changes(project, cache_source):
    outputs = []
    for rate, version in (2, 1), (3, 1), (3, 2):
        deploy(project, cache_source, rate, options=f"version={version}")
        outputs.append(project.run("price(7)"))
    assert outputs == ["ran 14", "14", "ran 21"]


@pytest.mark.parametrize("invalidator", ["old", "new"])
@pytest.mark.parametrize("action", ["price.invalidate(7)", "price.cache_clear()"])
def test_in_a_rolling_deploy_either_code_invalidates_for_both(
    project, cache_source, invalidator, action
):
    folders = {"old": deploy(project, cache_source, 2), "new": deploy(project, cache_source, 3)}

    def run(code, *actions):
        return project.run(*actions, script=folders[code] / "main.py").split("\n")

    assert [run(code, "price(7)") for code in folders] == [["ran 14"], ["ran 21"]]
    assert [run(code, "price(7)") for code in folders] == [["14"], ["21"]]
    run(invalidator, action)
    assert [run(code, "price(7)") for code in folders] == [["ran 14"], ["ran 21"]]


def test_code_that_is_running_misses_at_once_after_newer_code_invalidates(project, cache_source):
    old, new = deploy(project, cache_source, 2), deploy(project, cache_source, 3)
    command = [sys.executable, str(new / "main.py"), "price.invalidate(7)"]
    invalidate = f"__import__('subprocess').check_output({command}, text=True).strip()"
    output = project.run("price(7)", "price(7)", invalidate, "price(7)", script=old / "main.py")
    assert output.split("\n") == ["ran 14", "14", "True", "ran 14"]


ARGUMENTS = """
import hotset
cache = hotset.SharedCache("app")
RATE = %d

def rate(): return RATE

class Tax:
    def __init__(self): self.rate = rate()
    @hotset.cached(cache)
    @classmethod
    def standard(cls):
        print("ran", end=" ")
        return cls().rate

@hotset.cached(cache)
def call(thing):
    print("ran", end=" ")
    return getattr(made := thing(), "rate", made)
"""


@pytest.mark.parametrize("argument", ["rate", "Tax"])
def test_the_code_of_an_argument_is_part_of_its_key(project, argument):
    outputs = []
    for rate in 2, 2, 3:
        project.deploy(main=MAIN, shop=ARGUMENTS % rate)
        outputs.append(project.run(f"call({argument})"))
    assert outputs == ["ran 2", "2", "ran 3"]
    calls = f"call({argument})", "globals().update(RATE=4)", f"call({argument})"
    assert project.run(*calls).split("\n") == ["3", "None", "ran 4"]


def test_new_code_invalidates_a_class_methods_result_for_old_code(project):
    old = project.deploy(main=MAIN, shop=ARGUMENTS % 2) / "main.py"
    project.deploy(main=MAIN, shop=ARGUMENTS % 3)
    assert project.run("Tax.standard()", script=old) == "ran 2"
    assert project.run("Tax.standard.invalidate()") == "True"
    assert project.run("Tax.standard()", script=old) == "ran 2"


def test_a_saved_cache_hits_in_the_next_run_wherever_the_script_is(project, tmp_path):
    source = f"""
import os, hotset
cache = hotset.Cache()
@hotset.cached(cache)
def double(x):
    print("ran", end=" ")
    return x * FACTOR
FACTOR = %d
if os.path.exists(saved := {str(tmp_path / "saved")!r}):
    cache.load(saved)
print(double(4))
cache.save(saved)
"""
    outputs = []
    for factor in 2, 2, 3:
        project.deploy(main=source % factor)
        outputs.append(project.run())
    assert outputs == ["ran 8", "8", "ran 12"]


def test_scripts_of_different_names_do_not_share(project, cache_source):
    source = f"import hotset, sys\nprint(hotset.cached({cache_source})(lambda: sys.argv[1])())"
    project.deploy(main=source, other=source)
    runs = ("main.py", "a"), ("other.py", "b"), ("main.py", "c")
    assert [project.run(text, script=script) for script, text in runs] == ["a", "b", "a"]


MODELS = """
import dataclasses, enum, os, threading, typing
import attrs, hotset, pydantic, sqlalchemy

class Colour(enum.Enum):
    RED, BLUE = "red", "blue"

@attrs.frozen
class Size:
    width: int = 1

@dataclasses.dataclass
class Box:
    sizes: list[Size] = dataclasses.field(default_factory=list)

class Product(pydantic.BaseModel):
    colour: typing.Optional[Colour] = None

@attrs.define(unsafe_hash=True, cache_hash=True, slots=False)
class Tag:
    name: str = ""

KINDS, LOCK = {"a", "b", "c", Colour.RED, Colour.BLUE, Size, Box, Tag}, threading.Lock()

def make(engine):
    @hotset.cached(hotset.SharedCache("app"))
    def load(id) -> Product:
        with LOCK:
            return os.getpid() if id not in {"x", "y", "z"} and KINDS and engine else 0
    return load

print(make(sqlalchemy.create_engine("sqlite://"))(1))
"""


def test_models_sets_and_an_engine_are_the_same_in_every_process(project):
    pytest.importorskip("sqlalchemy")
    project.deploy(main=MODELS)
    assert len({project.run(PYTHONHASHSEED=seed) for seed in "123"}) == 1


DJANGO = {
    "settings": "INSTALLED_APPS, RATE, VAT = ['shop'], «1», «2»",
    "shop__models": """
        from django.db import models
        class Sales(models.QuerySet):
            def recent(self): return self[:«10»]
        class Maker(models.Model):
            name = models.CharField(max_length=«20»)
        class Product(models.Model):
            maker = models.ForeignKey(Maker, models.CASCADE)
            objects = Sales.as_manager()
            class Meta: ordering = [models.F("id") % «30»]
        class Review(models.Model):
            product = models.ForeignKey(Product, models.CASCADE)
            def stars(self): return «40»
        class Visit(models.Model):
            product = models.ForeignKey(Product, models.CASCADE)
            def seconds(self): return «50»
        """,
    "main": """
        import os, sys, django, hotset
        os.environ["DJANGO_SETTINGS_MODULE"] = "settings"
        django.setup()
        from django.conf import settings
        from shop.models import Product

        def query(): return Product.objects.filter(maker__name=settings.RATE).recent()

        @hotset.cached(hotset.SharedCache("app"))
        def report():
            query(), getattr(settings, "VAT", 0), Product(id=1).review_set
            return os.getpid()

        if sys.argv[1:]:
            query()
        print(report())
        """,
}


def test_a_django_projects_settings_models_and_named_relations_count(project):
    pytest.importorskip("django")

    def deploy_with(edited):
        sources = {name: text.replace(f"«{edited}»", "99") for name, text in DJANGO.items()}
        project.deploy(**{name: re.sub("[«»]", "", text) for name, text in sources.items()})

    deploy_with(None)
    results = [project.run()]
    assert project.run("after a query") == results[0]
    deploy_with(50)
    assert project.run() == results[0]
    for edited in 1, 2, 10, 20, 30, 40:
        deploy_with(edited)
        results.append(project.run())
    assert len(set(results)) == 7


WORKERS = """
import dataclasses, multiprocessing, os, sys, hotset

RATE = 2

@dataclasses.dataclass
class Price:
    amount: int = 0

def helper(x): return Price(x * RATE).amount

@hotset.cached(hotset.SharedCache("app"))
def price(x) -> "list[int]": return [helper(x), os.getpid()]

if __name__ == "__main__":
    here = price(1)
    if sys.argv[1] == "spawn":
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(price, [1]) == here)
    else:
        import joblib
        print(joblib.Parallel(2)([joblib.delayed(price)(1)]) == [here])
"""


@pytest.mark.parametrize("how", ["spawn", "joblib"])
def test_a_scripts_workers_share_its_results(project, how):
    pytest.importorskip("joblib")
    project.deploy(main=WORKERS)
    assert project.run(how) == "True"


KERNEL = """
import sys
from IPython.core.interactiveshell import InteractiveShell
shell = InteractiveShell.instance()
for cell in sys.argv[1:]:
    shell.run_cell(cell, store_history=True).raise_error()
"""
DEFINITION = """
class Retry:
    def __init__(self, times): self.times = times
    def __call__(self, function):
        def wrapper(x): return function(x) if self.times else None
        return functools.wraps(function)(wrapper)

@hotset.cached(cache)
@Retry(3)
def price(x):
    print("ran", end=" ")
    return helper(x)
"""


@pytest.fixture
def kernel(project, tmp_path):
    """Runs cells in a new IPython."""
    pytest.importorskip("IPython")
    project.deploy(main=KERNEL)

    def run(cache_source, *cells):
        setup = f"import functools, hotset; cache = {cache_source}"
        return project.run(setup, *cells, IPYTHONDIR=str(tmp_path / "ipython")).split("\n")

    return run


HELPER, CALL = "RATE = 2\ndef helper(x): return x * RATE", "print(price(7))"


def test_a_notebook_keeps_results_when_a_cell_is_run_again_or_restarted(kernel, cache_source):
    cells = DEFINITION, HELPER, CALL
    assert kernel(cache_source, *cells, *cells) == ["ran 14", "14"]
    assert kernel(cache_source, "pass", HELPER, f"# a comment\n{DEFINITION}", CALL) == ["14"]


@pytest.mark.parametrize("source", ["hotset.Cache()", "hotset.SharedCache('app')"])
def test_a_notebook_misses_at_once_when_a_helper_or_constant_is_redefined(kernel, source):
    edits = "RATE = 3", CALL, "def helper(x): return -x", CALL, HELPER, CALL
    assert kernel(source, DEFINITION, HELPER, CALL, *edits) == ["ran 14", "ran 21", "ran -7", "14"]


def test_a_notebook_misses_after_a_cell_changes_a_constant_in_place(kernel):
    helper = "RATES = [2]\ndef helper(x): return x * RATES[0]"
    cells = DEFINITION, helper, CALL, "RATES[0] = 3", CALL, CALL
    assert kernel("hotset.Cache()", *cells) == ["ran 14", "ran 21", "21"]


def test_a_notebook_notices_a_change_in_a_cell_that_is_kept_out_of_its_history(kernel):
    helper = "RATES = [2]\ndef helper(x): return x * RATES[0]"
    cells = [f"_ = get_ipython().run_cell({each!r})" for each in (CALL, "RATES[0] = 3", CALL)]
    assert kernel("hotset.Cache()", DEFINITION, helper, "\n".join(cells)) == ["ran 14", "ran 21"]


def test_a_notebook_gets_no_instance_of_a_class_that_it_has_defined_again(kernel):
    helper, check = (
        "class Price: pass\ndef helper(x): return Price()",
        "print(type(price(7)) is Price)",
    )
    cells = DEFINITION, helper, check, check, helper, check
    assert kernel("hotset.Cache()", *cells) == ["ran True", "True", "ran True"]


def test_a_notebook_misses_after_autoreload_patches_a_helper(kernel, project):
    (path := project.folder / "rates.py").write_text("def helper(x): return x * 2")
    start = "%load_ext autoreload\n%autoreload 2\nimport os, pathlib\nfrom rates import helper"
    edit = f"""
path = pathlib.Path({str(path)!r})
path.write_text("def helper(x): return x * 30")
os.utime(path, (0, path.stat().st_mtime + 10))"""
    assert kernel("hotset.Cache()", start, DEFINITION, CALL, edit, CALL) == ["ran 14", "ran 210"]
