"""What the releases offered still holds."""

import re

import numpy as np
import pytest

from tests.released import record
from tests.released.cases import cases, numbers
from tests.support import ROOT

CASES = cases()
EXPECTED = record.expected()
# The numbers that the page on upgrading says changed between 0.1.0 and 0.2.0.
CHANGED_IN_SECOND_RELEASE = re.compile(
    "numbers: ((wagepan 2|factor) .* jackknife|(factor|trend) .* analytical|npquantreg True)"
)


@pytest.mark.parametrize("name", CASES)
def test_numbers(name):
    np.testing.assert_allclose(numbers(CASES[name]), EXPECTED[name], **record.TOLERANCE)


def test_the_page_on_upgrading_gives_the_reason_for_each_changed_number():
    page = " ".join((ROOT / "vignettes/manual/upgrading.md").read_text(encoding="utf-8").split())
    for name, change in record.read("changes").items():
        assert change["reasons"], name
        assert [reason for reason in change["reasons"] if reason not in page] == [], name


def test_the_second_release_kept_the_numbers_of_the_first():
    first, second = record.read("0.1.0"), record.read("0.2.0")
    stored = [key for key in first if key.startswith("numbers: ")]
    kept = [key for key in stored if not CHANGED_IN_SECOND_RELEASE.fullmatch(key)]
    assert len(stored) - len(kept) == 12
    for key in kept:
        np.testing.assert_allclose(second[key], first[key], rtol=1e-4, atol=1e-7, err_msg=key)


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_names_and_arguments(version):
    now, stored = record.names(), record.read(version)
    released = {name: each for name, each in stored.items() if not name.startswith("numbers: ")}
    assert len(released) > 150 and not released.keys() - now.keys()
    for name, arguments in released.items():
        positional = [each for each in arguments if each.startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        assert set(arguments) <= set(now[name]), name
