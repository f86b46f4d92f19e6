"""Reading users' files as they really save them, without guessing silently."""

from bayes_sae.data.reading.decoding import read_text
from bayes_sae.data.reading.names import match_columns
from bayes_sae.data.reading.tables import as_table, read_table, stream_table

__all__ = ["as_table", "match_columns", "read_table", "read_text", "stream_table"]
