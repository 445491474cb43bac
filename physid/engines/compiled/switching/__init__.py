"""The loops for a `Hybrid`: step to where a guard leaves its cell, change the mode, and go on.

Every decision is made on values. Where derivatives are wanted, a table of tangents follows each step that is kept. The
length of a step that ends on a guard depends on the state and on θ, and the next step makes up for it; this carries
the jump of the rates into the derivatives as the saltation matrix does, and is exact for the scheme.

Each module uses only those before it: constants, machine, motion, modes, locating, rows, windows. The C export repeats
the loops for values in `export/templates/switching.c.jinja`, so a change of the method belongs in both.
"""
