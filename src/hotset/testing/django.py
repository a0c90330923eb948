"""A Django test runner: `TEST_RUNNER = "hotset.testing.django.IsolatedRunner"`."""

from contextlib import ExitStack
from typing import Any
from unittest import TestCase, TestResult, TextTestResult

from django.test.runner import DiscoverRunner, ParallelTestSuite, RemoteTestResult, RemoteTestRunner

from hotset.caches.isolation import members
from hotset.testing import isolated


class _IsolatingResult(TestResult):
    """A result hears when each test starts and stops, whatever the test's class is."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._isolation = ExitStack()

    def startTest(self, test: TestCase) -> None:
        self._isolation.enter_context(isolated())
        super().startTest(test)

    def stopTest(self, test: TestCase) -> None:
        with self._isolation:
            super().stopTest(test)


class _WorkerResult(_IsolatingResult, RemoteTestResult):  # type: ignore[misc,unused-ignore]
    pass


class _WorkerRunner(RemoteTestRunner):
    resultclass = _WorkerResult

    def run(self, test: Any) -> Any:
        """Keep `setUpClass` apart from the other workers too."""
        with isolated():
            return super().run(test)


class _ParallelSuite(ParallelTestSuite):
    runner_class = _WorkerRunner


class IsolatedRunner(DiscoverRunner):
    """Django's runner, with the whole run and each test within `hotset.testing.isolated()`.

    It works with `--parallel`, and can be a base class of your own runner.
    """

    parallel_test_suite = _ParallelSuite

    def run_tests(self, *args: Any, **kwargs: Any) -> int:
        """Run the tests as Django does with `args` and `kwargs`, and return how many failed."""
        _remove_stores_made_by_imports()
        with isolated():
            return super().run_tests(*args, **kwargs)

    def get_resultclass(self) -> Any:
        """Return Django's choice of result class, extended to isolate each test."""
        chosen = super().get_resultclass() or TextTestResult
        return type(chosen.__name__, (_IsolatingResult, chosen), {})


def _remove_stores_made_by_imports() -> None:
    """Django imports the models, which may open a store, before it makes a runner."""
    for member in members():
        if remove := getattr(member, "_remove_new_store", None):
            remove()
