"""Filter banks, their prefilters, the catalog, and completion of a lowpass filter."""
