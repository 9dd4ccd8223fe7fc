import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from spaam_core.data.arrays import TEXT
from spaam_core.formats.table.arrow import from_numpy, to_texts


@settings(derandomize=True, deadline=None)
@given(st.lists(st.text("ab\0", max_size=3)) | st.lists(st.text("aé", max_size=3)))
@example(["a" * 65, "b"])
def test_text_is_the_same_in_numpy_and_in_arrow(cells):
    column = from_numpy(np.array(cells, TEXT))
    assert column.to_pylist() == to_texts(column).tolist() == cells
    assert to_texts(column[1:]).tolist() == cells[1:]
