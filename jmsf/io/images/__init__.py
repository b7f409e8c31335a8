"""PNG, TIFF and JPEG files, read and written with their depth, bands and metadata."""
