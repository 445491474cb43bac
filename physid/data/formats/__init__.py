"""One module for each file format, with two functions.

`recognises(path, head)` says whether a file with these first bytes is in the format, and `load(path, request)` gives
its tables, one for each record. `reading.loading.FORMATS` lists the modules.
"""
