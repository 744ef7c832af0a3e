"""What `read.py` does with a table, in this order: calendar, selection, roles, trials, mending."""
