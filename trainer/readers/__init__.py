"""Turn files and arrays into a `Recording`. `read.py` shows the whole way:

formats/ and memory.py give `Table`s: text/ parses rows of cells, arrays/ lays out named arrays,
and signals.py puts signals of several rates together.
steps/ then finds the columns' roles, cuts trials, times and mends them, and
assembles the result.
"""
