"""What reading a column says is typed, and names its column."""

import pandas as pd

from bayes_psem.data.frames import Use, respell
from bayes_psem.data.table import Table
from bayes_psem.notes import Kind


def test_notes_on_cells_are_told_from_those_on_a_whole_column():
    frame = pd.DataFrame({"Site": ["a", "b", "NA"], "gene": ["AA", "Aa", "aa"]})
    notes = []
    respell(frame, ["site", "gene"], notes)
    Table.from_frame(frame, {"site": Use.TERM, "gene": Use.TERM}, notes)
    assert [(note.kind, note.place) for note in notes] == [
        (Kind.CONVENTION, "site"),
        (Kind.READING, "site"),
        (Kind.CONVENTION, "gene"),
    ]
    assert str(notes[1]).startswith("In 'site', 'NA' is taken as missing.")
