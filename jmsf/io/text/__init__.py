"""Numbers in text, as people, spreadsheets and other programs really save them."""

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
