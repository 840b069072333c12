"""Every option reads its containers in one way."""

import itertools
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from panelformula import OptionError
from panelformula._options import check_quantiles, read_list, read_names, read_numbers

CONTAINERS = [
    list,
    tuple,
    set,
    iter,
    np.array,
    pd.Index,
    pd.Series,
    pd.array,
    pd.Categorical,
    pl.Series,
    pa.array,
    lambda items: dict.fromkeys(items).keys(),
    lambda items: dict(enumerate(items)).values(),
]


@pytest.mark.parametrize("container", CONTAINERS)
def test_any_container_reads_as_a_list_does(container):
    names = read_names("cluster", container(["firm", "year"]))
    assert names == ["firm", "year"]
    assert {type(name) for name in names} == {str}
    assert read_numbers("at", container([2, 10])).tolist() == [2.0, 10.0]
    assert check_quantiles(container([0.7, 0.1])) == (0.1, 0.7)


@pytest.mark.parametrize(
    "q",
    [
        np.float32(0.1),
        np.array(0.1),
        Decimal("0.1"),
        0.3 - 0.2,
        pd.Series([0.1], dtype="float32"),
        pl.Series([0.1], dtype=pl.Float32),
    ],
)
def test_a_quantile_is_the_number_that_was_typed(q):
    assert check_quantiles(q) == (0.1,)


def test_one_name_is_not_a_list_of_letters():
    assert read_names("cluster", np.str_("firm")) == ["firm"]


@pytest.mark.parametrize(
    ("read", "value", "message"),
    [
        (read_names, ["firm", 3], "has 3"),
        (read_list, pd.DataFrame({"firm": [1, 2]}), "flat list"),
        (read_numbers, [1, None], "none missing"),
    ],
)
def test_what_is_no_list_of_the_kind_is_refused(read, value, message):
    with pytest.raises(OptionError, match=message):
        read("option", value)


def test_an_endless_generator_is_refused():
    with pytest.raises(OptionError, match="limit of 50"):
        read_list("horizons", itertools.count(), 50)
