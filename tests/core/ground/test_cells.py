import numpy as np

from spaam_core.ground.cells import EMPTY, claim, find, make_cells, with_room


def test_cells_count_as_a_dictionary_does():
    cells, expected = make_cells(10.0, np.dtype([("count", np.float32)])), {}
    places = np.random.default_rng(1).uniform(-150, 150, (1500, 2)).tolist()
    for x, y in places:
        cells = with_room(cells, 1)
        cells.records["count"][claim(cells, x, y)] += 1
        expected[x // 10, y // 10] = expected.get((x // 10, y // 10), 0) + 1
    assert (cells.keys != EMPTY).sum() == cells.used[0] == len(expected)
    assert all(cells.records["count"][find(cells, x, y)] == expected[x // 10, y // 10] for x, y in places)
    assert cells.records["count"][find(cells, 5e5, 5e5)] == 0
