"""From `Table`s to a `Recording`. `assembly.py` takes each table through the steps in this order:

calendar, selection, roles, trials, sampling (with timing), mending.
"""
