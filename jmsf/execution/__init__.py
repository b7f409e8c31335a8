"""How a batch is run: lanes, chunks, threads, devices and callbacks. It knows no solver."""
