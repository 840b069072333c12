import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.inference.restrictions import read_restrictions
from tests.support import fit

TERMS = ["x", "log(z)", "age_0_14"]


@pytest.mark.parametrize(
    "given",
    [
        "2 * age_0_14 - log(z) = 0",
        np.array(["2*`age_0_14` = np.log( z )"]),
        pd.Index(["2 * age_0_14 = log(z)"]),
        pd.Series(["2 * age_0_14 = log(z)"], ["name"]),
        pd.Series({"age_0_14": 2, "x": 0, "log(z)": -1}),
        pd.Series([0, -1, 2]),
        {"age_0_14": 2, "np.log(z)": -1},
        {"age_0_14": [2], "log(z)": [-1]},
        [{"age_0_14": 2, "log(z)": -1}],
        [pd.Series({"age_0_14": 2, "x": 0, "log(z)": -1})],
        pd.DataFrame({"age_0_14": [2], "x": [0], "log(z)": [-1]}),
        (pd.Series({"age_0_14": 2, "log(z)": -1}), 0),
    ],
)
def test_every_way_to_write_a_hypothesis_gives_one_matrix(given):
    restrictions = read_restrictions(given, TERMS)
    assert restrictions.matrix.tolist() == [[0, -1, 2]] and restrictions.values.tolist() == [0]


def test_labelled_values_follow_the_rows():
    matrix = pd.DataFrame({"log(z)": [1, 0], "x": [0, 1]}, ["a", "b"])
    restrictions = read_restrictions((matrix, pd.Series({"b": 5, "a": 7})), TERMS)
    assert restrictions.values.tolist() == [7, 5] and restrictions.names == ["a", "b"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("_0_ = 0", "no term '_0_'"),
        ("_term0 = 0", "no term '_term0'"),
        ("age_15_65 = 0", "no term 'age_15_65'"),
        ({"xx": 1}, "no term 'xx'"),
        (pd.Series([1, 0, 0], [2, 1, 0]), "no term 2"),
        ({"log(z)": 1, "np.log(z)": 1}, "twice"),
        (pd.DataFrame(np.eye(3), TERMS[::-1]), "Transpose"),
        ((pd.DataFrame({"x": [1]}, ["a"]), {"b": 1}), "same labels"),
        ({}, "must involve"),
        ({"x": "a"}, "must involve"),
        ("x) + (x = 0", "Cannot read"),
    ],
)
def test_what_could_be_misread_is_refused(given, message):
    with pytest.raises(pfm.OptionError, match=message):
        read_restrictions(given, TERMS)


def test_a_term_called_by_a_number_is_never_guessed():
    with pytest.raises(pfm.OptionError, match="could be a number"):
        read_restrictions("x = 1", ["x", "1"])
    assert read_restrictions("x = `1` + 1e0", ["x", "1"]).matrix.tolist() == [[1, -1]]
    assert read_restrictions("1 = 1.5", ["x", "1"]).values.tolist() == [1.5]


def test_labels_span_quantiles(panel):
    result = fit(panel, q=[0.3, 0.7])
    gap = result.params.loc["z", 0.7] - result.params.loc["z", 0.3]
    contrast = pd.Series(0.0, result.cov_params().index)[::-1]
    contrast[[(0.7, "z"), (0.3, "z")]] = [1, -1]
    for given in (contrast, {(0.7, "z"): 1, (0.1 + 0.2, "z"): -1}):
        assert result.t_test(given).effect == pytest.approx([gap])
    np.testing.assert_allclose(result.t_test({"z": 1}).effect, result.params.loc["z"])
