"""Results as tables and as text, and tables read back as a spreadsheet saves them."""

import html.parser
import io

import pandas as pd
import pytest
import torch

from botorch_ext import Categorical, Integer, Optimizer, Ordinal, Real

SPACE = {
    "y": Real(0, 1, step=0.1),
    "size": Ordinal([16, 45, 200]),
    "runs": Integer(1, 9),
    "lot": Categorical(["7", "B", None]),
}


def filled():
    optimizer = Optimizer(SPACE, maximize=[True, False], constraints=1, seed=0)
    points = optimizer.ask(6)
    Y = [[p["y"], p["runs"], p["size"] - 50] for p in points]
    Y[2] = RuntimeError("spilled")
    optimizer.tell(points, Y, [[0.1, None, 0.0]] * 6)
    return optimizer


def test_a_frame_has_every_evaluation_and_can_be_told_again_in_any_order_of_columns():
    result = filled().result()
    frame = result.to_frame()
    outcomes = ["y0", "y1", "c0"]
    variances = [f"{name}_var" for name in outcomes]
    assert list(frame) == [*SPACE, *outcomes, *variances, "error"]
    assert "spilled" in frame["error"][2] and frame["error"].isna().sum() == 5

    sheet = pd.read_csv(io.StringIO(frame[frame.columns[::-1]].to_csv(index=False)))
    sheet["size"] = sheet["size"].astype(float)
    again = Optimizer(SPACE, maximize=[True, False], constraints=1)
    again.tell(sheet, sheet[outcomes[::-1]], sheet[variances[::-1]])
    assert again.result().X == result.X
    torch.testing.assert_close(again.result().Y, result.Y, equal_nan=True)
    torch.testing.assert_close(again.result().Yvar, result.Yvar, equal_nan=True)


@pytest.mark.parametrize("empty", ["", " ", None, pd.NA, float("nan")])
def test_an_empty_cell_is_a_failure_in_a_result_and_an_error_in_a_point(empty):
    optimizer = Optimizer({"x": Real(0, 1)}, maximize=True)
    sheet = pd.DataFrame({"x": [0.1, 0.2], "y": [1.0, empty]}, dtype=object)
    optimizer.tell(sheet["x"], sheet["y"])
    assert [failure.index for failure in optimizer.result().failures] == [1]
    with pytest.raises(ValueError, match="`X`"):
        optimizer.tell(pd.DataFrame({"x": [empty]}, dtype=object), [1.0])


def test_a_row_of_a_sheet_is_a_point_and_a_name_is_never_overwritten():
    optimizer = Optimizer(SPACE, maximize=True)
    row = pd.Series({"note": "ok", "lot": 7, "runs": 3.0, "size": 45.0, "y": 0.3})
    optimizer.tell(row, 2.0)
    frame = optimizer.result().to_frame()
    assert frame.to_dict("records") == [
        {"y": 0.3, "size": 45, "runs": 3, "lot": "7", "y_": 2.0, "error": None}
    ]


def test_a_space_without_names_has_numbered_columns():
    optimizer = Optimizer([(0, 1), (2, 3)], maximize=True)
    assert list(optimizer.result().to_frame()) == ["x0", "x1", "y", "error"]
    optimizer.tell(pd.DataFrame({"x1": [2.5], "x0": [0.5]}), [1.0])
    assert optimizer.result().x.tolist() == [0.5, 2.5]


def test_names_choices_and_errors_stay_text():
    markup = "<img src=x>\x1b[2J"
    optimizer = Optimizer({markup: Categorical([markup, "b"])}, maximize=True)
    optimizer.tell([{markup: markup}, {markup: "b"}], [1.0, ValueError(f"</pre>{markup}")])
    result = optimizer.result()
    assert repr(result).count("<img src=x>") == 3 and "\x1b" not in repr(result)

    tags = []
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append(tag)
    parser.feed(result._repr_html_())
    assert tags == ["pre"]
