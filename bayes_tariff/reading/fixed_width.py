"""The rows of text whose columns have fixed widths, streamed in chunks."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_tariff.notes import InputError
from bayes_tariff.reading.encoding import open_decoded
from bayes_tariff.reading.table import CHUNK_ROWS, Chunk, Header, text_chunks
from bayes_tariff.spec.tables import Source


def fixed_width_chunks(
    path: Path, encoding: str, header: Header, source: Source
) -> Iterator[Chunk]:
    edges = [0, *itertools.accumulate(source.widths or ())]
    with open_decoded(path, encoding) as file:
        numbered = itertools.islice(enumerate(file, 1), source.header_row or 0, None)
        while rows := list(itertools.islice(numbered, CHUNK_ROWS // 4)):
            lines = np.array([number for number, _ in rows])
            text = pa.array([line.replace("\0", " ") for _, line in rows])
            length = pc.utf8_length(pc.utf8_rtrim(text, " \t\n\x1a")).to_numpy()
            if (long := length > edges[-1]).any():
                raise InputError(
                    f"{header.name}: the widths add up to {edges[-1]}, but "
                    f"{header.where(lines[long])} are longer.\n"
                    f"Correct widths under [{header.section}]."
                )
            cells = [pc.utf8_slice_codeunits(text, a, b) for a, b in itertools.pairwise(edges)]
            table = pa.table([pc.utf8_trim(c, " \t\n\x1a") for c in cells], header.columns)
            yield from text_chunks(table, lines)
