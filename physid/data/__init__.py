"""Records and their processing. `read` makes them from files, through `reading` and `formats`."""
