"""Turn files and arrays into a `Recording`. `read.py` shows the whole way.

formats/ and memory.py give `Table`s. For that, text/ parses rows of cells, dataset.py and
variables.py lay out arrays, and signals.py puts signals of several rates together.
steps/ then finds the columns' roles, cuts trials, and times and mends them.
"""
