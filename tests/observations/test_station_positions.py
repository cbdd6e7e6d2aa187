"""Positions that are given for stations by a part of their files' names."""

from jaxda.observations.options import ObservationOptions
from jaxda.observations.rows import read_all


def test_the_longest_matching_key_gives_the_position(tmp_path):
    paths = [tmp_path / "buoy1.csv", tmp_path / "buoy12.csv"]
    for path in paths:
        path.write_text("variable,value,std\ntemp,10,1\n")
    options = ObservationOptions(position={"buoy1": (1, 2), "buoy12": (3, 4)})
    table = read_all(paths, [], options)
    assert table[["lat", "lon"]].to_numpy().tolist() == [[1, 2], [3, 4]]
