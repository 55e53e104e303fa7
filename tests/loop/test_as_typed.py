"""Names, choices and numbers as people type them."""

import io
import unicodedata
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from botorch_ext import Categorical, Optimizer, Ordinal, Real, minimize

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")

SPACE = {"durée": Real(-1, 1), "solvent": Categorical(["DMF", "éther", "ethyl acetate"])}


def decomposed(text):
    return unicodedata.normalize("NFD", text)


@pytest.mark.parametrize(
    ("choices", "typed", "meant"),
    [
        (["DMF", "THF"], "dmf", "DMF"),
        (["DMF", "THF"], "\u00a0THF ", "THF"),
        (["DMF", "THF"], "ＤＭＦ", "DMF"),
        (["éther", "ether"], decomposed("Éther"), "éther"),
        (["ethyl acetate"], "ethyl  acetate", "ethyl acetate"),
        (["Co", "CO"], "CO ", "CO"),
        ([0.5, 1], " 0.50", 0.5),
        ([0.1, 0.3], np.float32(0.1), 0.1),
        ([0.1, 0.3], 0.1 + 0.2, 0.3),
        (["007", "008"], 7.0, "007"),
        ([True, False], "TRUE", True),
        ([(1, 2), (2, 1)], "(2, 1)", (2, 1)),
        ([None, "a"], "", None),
    ],
)
@pytest.mark.parametrize("kind", [Categorical, Ordinal])
def test_a_choice_is_read_as_meant(choices, typed, meant, kind):
    optimizer = Optimizer({"c": kind(choices), "x": Real(0, 1)}, maximize=True)
    is_of_another_case = meant in ("DMF", "éther") and typed != "ＤＭＦ"

    def expected_warning():
        return pytest.warns(match="ignoring case") if is_of_another_case else nullcontext()

    with expected_warning():
        optimizer.tell({"c": typed, "x": 0.5}, 1.0)
    with expected_warning():
        assert optimizer.result().x["c"] == optimizer.ask(fixed={"C ": typed})[0]["c"] == meant


@pytest.mark.parametrize(("choices", "typed"), [(["3.1"], "3.10"), ([1000000], 1000001)])
def test_another_choice_is_not_taken_for_a_slip(choices, typed):
    optimizer = Optimizer({"c": Categorical(choices)}, maximize=True)
    with pytest.warns(match="outside"):
        optimizer.tell({"c": typed}, 1.0)
    assert [{"c": typed}] == optimizer.result().X


@pytest.mark.parametrize("name", ["Durée", " durée ", decomposed("durée"), "\ufeffdurée"])
def test_a_name_is_read_as_meant_in_every_container(name):
    optimizer = Optimizer(SPACE, maximize=[True, True])
    point = {"SOLVENT": "DMF ", name: "−0.5"}
    for X in (point, pd.Series(point), pd.DataFrame([point])):
        optimizer.tell(X, pd.DataFrame({"Y1 ": ["2"], "y0": ["1e0"]}), Yvar="0.01")
    assert optimizer.result().X == [{"durée": -0.5, "solvent": "DMF"}] * 3
    assert optimizer.result().Y.tolist() == [[1, 2]] * 3


@pytest.mark.parametrize(
    ("space", "X", "message"),
    [
        ({"c": Categorical(["Co", "CO"])}, {"c": "co"}, r"'co' for 'c'.*\['Co', 'CO'\]"),
        ({"t": Real(0, 1)}, pd.DataFrame({"t ": [0], " t": [1]}), "could each mean 't'"),
        ({"ab": Real(0, 1), "AB": Real(0, 1)}, pd.DataFrame({"Ab": [0]}), "'ab' or 'AB'"),
        ({"t": Real(0, 1), "T": Real(0, 1)}, pd.DataFrame({"T": [0]}), r"each of \['t'\]"),
        ({"t": Real(0, 200)}, {"t": "10²"}, "the text '10²'"),
        ([(0, 1)] * 2, [["0.5", ""]], "no value for 'x1' in row 0"),
    ],
)
def test_what_has_no_single_reading_is_refused_by_name(space, X, message):
    with pytest.raises(ValueError, match=message):
        Optimizer(space, maximize=True).tell(X, [1.0])


SHEET = "durée,solvent,y,y_var\n0.1,DMF,1,0.1\n,,,\n , ,,\n0.2,DMF,,\n0.3,DMF,3,0.3\n"


@pytest.mark.parametrize("options", [{}, {"dtype": str, "keep_default_na": False}])
def test_blank_rows_are_skipped(options):
    sheet = pd.read_csv(io.StringIO(SHEET), **options)
    optimizer = Optimizer(SPACE, maximize=True)
    optimizer.tell(sheet, sheet["y"], sheet["y_var"])
    frame = optimizer.result().to_frame()
    expected = [[0.1, 1, 0.1], [0.2, np.nan, np.nan], [0.3, 3, 0.3]]
    np.testing.assert_array_equal(frame[["durée", "y", "y_var"]], expected)
    assert optimizer.predict(sheet)[0].isnan().flatten().tolist() == [0, 1, 1, 0, 0]
    result = minimize(lambda p: str(p["durée"]), SPACE, 3, x0=sheet, progress=False)
    assert result.Y.flatten().tolist() == [0.1, 0.2, 0.3]


def test_a_space_without_names_takes_text_and_blank_rows():
    optimizer = Optimizer([(0, 1)] * 2, maximize=True)
    optimizer.tell(pd.DataFrame({" X1": ["0.2", ""], "x0": ["０．１", None]}), [1.0, None])
    optimizer.tell([[np.nan, np.nan], [0.3, 0.4]], [np.nan, 2.0])
    assert optimizer.result().X.tolist() == [[0.1, 0.2], [0.3, 0.4]]
