"""Takes apart a box that stands in one cell, such as `[x1, y1, x2, y2]`."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from spaam_core.formats.table.arrow import text, to_numpy
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import BOX_CELLS

# As JSON, Python, numpy and PyTorch print four numbers.
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FOUR = r"^[a-z(\[\s]*" + r"[,;)\s(]+".join(f"(?P<n{k}>{_NUMBER})" for k in range(4)) + r"[,)\s]*(?:\].*)?$"


def with_box_columns(batch: Batch) -> Batch:
    """With a column for each of the box's numbers, unless the batch has these already."""
    role = next((role for role in BOX_CELLS if role in batch), None)
    if role is None or "left" in batch or BOX_CELLS[role][0] in batch:
        return batch
    # A name such as `bbox` does not say what the numbers are. Only corners show themselves.
    guessed = role == "box"
    if guessed and ("x" in batch or "lon" in batch):
        return batch
    whole = batch.texts(role)
    numbers = pc.extract_regex(pc.replace_substring_regex(whole, r"np\.\w+|['\"]", ""), _FOUR).flatten()
    if guessed:
        left, top, right, bottom = (to_numpy(column.cast("float64")) for column in numbers)
        corners = ((right >= left) & (bottom >= top)).sum()
        if not corners or corners < 0.9 * (len(batch) - numbers[0].null_count):
            return batch
    # A cell that is no box stays whole, so that the error shows it.
    cells = dict(zip(BOX_CELLS[role], (pc.coalesce(n, whole) for n in numbers), strict=True))
    return replace(
        batch, cells=batch.cells | cells, headers=batch.headers | dict.fromkeys(cells, batch.headers[role])
    )


def listed_as_text(column: pa.Array) -> pa.Array:
    """An Arrow column of lists of numbers as the text of each list. Any other column stays as it is."""
    item = getattr(column.type, "value_type", pa.null())
    if not pa.types.is_floating(item) and not pa.types.is_integer(item):
        return column
    return pc.binary_join(column.cast(pa.list_(item)).cast(pa.list_(pa.string())), text(", "))
