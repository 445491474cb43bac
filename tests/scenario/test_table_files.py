import pytest

from physid import Data, PhysidError
from physid.scenario.models import build_model


def looked_up(folder, lines, call, **keys):
    (folder / "map.csv").write_text("\n".join(["speed (rpm),load,torque", *lines]))
    table = {
        "equations": f"x' = 0; y = {call}",
        "outputs": ["y"],
        "tables": {"f": {"file": "map.csv", "y": "torque", **keys}},
    }
    return build_model(table, folder / "elsewhere", folder).simulate(Data({}, time=[0, 1]), 0)["y"][0]


def test_columns_in_any_order(tmp_path):
    rows = ["20,0,3", "10,0,1", "10,1,2", "20,1,8"]
    assert looked_up(tmp_path, rows, "f(15)", x="speed", rows=[0, 2]) == 2
    assert looked_up(tmp_path, rows, "f(20, 0.5)", x=["speed", "load"], fit=True) == 5.5


@pytest.mark.parametrize(
    ("rows", "keys", "part"),
    [
        (["10,0,1", "10,1,2", "20,0,3"], {"x": "speed"}, "exactly one row for each value of 'speed'"),
        (["10,0,1", "10,1,2", "20,0,3"], {"x": ["speed", "load"]}, "each pair of values"),
        (["10,0,1", "15,0,", "20,0,3"], {"x": "speed"}, "lacks a number in row 1"),
        (["10,0,1", "20,0,3"], {"x": "sped"}, "speed"),
        (["10,0,1", "20,0,3"], {"x": [0.5, 1.5]}, "name its columns"),
    ],
)
def test_bad_files(rows, keys, part, tmp_path):
    with pytest.raises(PhysidError, match=part):
        looked_up(tmp_path, rows, "f(1)", **keys)
