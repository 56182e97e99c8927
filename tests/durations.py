"""A pytest plugin that starts the longest files first, so that the workers finish together.

Files and not single tests are ordered, because the tests of a file share fixtures and kernels.
"""

import json
from collections import Counter
from pathlib import Path

import pytest

RECORD = Path(__file__).with_name("durations.json")
"""For each file, the seconds that its quick and its slow tests took."""


def pytest_addoption(parser):
    parser.addoption(
        "--record-durations", action="store_true", help=f"write each file's time to {RECORD.name}"
    )


def pytest_configure(config):
    if config.getoption("--record-durations") and not hasattr(config, "workerinput"):
        config.pluginmanager.register(Recorder())


@pytest.hookimpl(trylast=True)  # after the marks have deselected theirs
def pytest_collection_modifyitems(items):
    items[:] = longest_first(items, json.loads(RECORD.read_text()))


def longest_first(items, recorded):
    """The tests in their own order within each file. A file with no record comes first."""
    seconds = Counter()
    for path, pace in {place_of(item) for item in items}:
        seconds[path] += recorded[path].get(pace, 0) if path in recorded else float("inf")
    return sorted(items, key=lambda item: (-seconds[place_of(item)[0]], place_of(item)[0]))


def place_of(test):
    """The file of a test or of its report, and whether it is quick or slow."""
    return test.nodeid.partition("::")[0], "slow" if "slow" in test.keywords else "quick"


class Recorder:
    """Adds up the times of the tests, and replaces the record of the files that ran."""

    def __init__(self):
        self.seconds = Counter()

    def pytest_runtest_logreport(self, report):
        self.seconds[place_of(report)] += report.duration

    def pytest_sessionfinish(self, session):
        recorded = json.loads(RECORD.read_text())
        for (path, pace), seconds in sorted(self.seconds.items()):
            recorded.setdefault(path, {})[pace] = round(seconds, 1)
        lines = [
            f"  {json.dumps(path)}: {json.dumps(recorded[path])}"
            for path in sorted(recorded)
            if (session.config.rootpath / path).exists()
        ]
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
