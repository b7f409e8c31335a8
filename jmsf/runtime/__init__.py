"""How work is run: by which executor, in which pieces, on which devices. It knows no solver."""
