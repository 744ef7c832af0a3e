"""Turn files and arrays into a `Recording`. `read.py` shows the whole way:

formats/  gives `Table`s, with text/ to parse rows of cells and arrays/ to lay out named arrays;
steps/    finds the columns' roles, cuts trials, times and mends them, and assembles the result.
"""
