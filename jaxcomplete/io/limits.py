"""How large a file may be. Each limit is checked before the memory is taken."""

MIB = 2**20

#: A matrix file, or a graph given as a table. A full 5,000 by 5,000 CSV takes about 500 MiB.
FILE_BYTES = 1024 * MIB
#: A graph in any other format, which is parsed in memory.
GRAPH_TEXT_BYTES = 64 * MIB
LINE_CHARACTERS = 4 * MIB
#: All parts of a workbook, unpacked; and those other than the sheets, which are loaded whole.
WORKBOOK_BYTES = 2048 * MIB
WORKBOOK_SHARED_BYTES = 32 * MIB
#: The factor by which a workbook may grow when it is unpacked. Ordinary sheets grow by about 10.
WORKBOOK_PACKING = 200

MATRIX_NODES = 10_000
GRAPH_NODES = 100_000
GRAPH_EDGES = 2_000_000
NAME_CHARACTERS = 2_000
NESTING = 50

#: Entries of all the matrices in a batch, read or written.
DENSE_ENTRIES = MATRIX_NODES**2
#: Cells of a workbook that we write, so that it stays small enough to read back.
WORKBOOK_CELLS = 5_000**2


def check(count: int, limit: int, what: str, advice: str = "") -> None:
    if count > limit:
        raise ValueError(f"too many {what}: the limit is {limit:,}{advice and '; '}{advice}")


def check_bytes(size: int, limit: int, what: str, advice: str = "") -> None:
    if size > limit:
        raise ValueError(
            f"{what} is too large: the limit is {limit // MIB:,} MiB{advice and '; '}{advice}"
        )
