"""The stated limits of input files. `docs/files.md` lists them."""

MIB = 2**20

# Real tables and maps shrink by a factor of 3 to 50. A small file may expand as it likes.
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 16 * MIB
# A row of a table, with room for an outline or an embedding in a cell.
MAX_LINE_CHARACTERS = 4 * MIB
MAX_COLUMNS = 10_000
# Text that is held whole, such as one JSON value, takes several times its size once it is parsed.
MAX_DOCUMENT_CHARACTERS = 256 * MIB
MAX_JSON_VALUES = 40_000_000
# A large city, as OpenStreetMap's XML.
MAX_MAP_BYTES = 1024 * MIB
# Ten times what the service takes by default. A frame is held in memory.
MAX_FRAME_ROWS = 2_000_000
