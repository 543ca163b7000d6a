"""Reading tables of data as people publish them, in text files, workbooks or data frames; and writing CSV.

`table.read_table` finds the header and the wanted columns. `numbers.py` and `dates.py` then interpret the cells.
"""
