"""Numbers, tables and axes as people read them. Only `drawing` and `signals` load matplotlib."""
