"""The special codes in a column of categories, which tables write and metrics read.

The code of a level is a whole number, or one of -1.5, -2.5 and so on, so these equal none.
Saved models depend on them.
"""

# A level that training did not see.
UNSEEN_CODE = -0.5
# A missing value, wherever NaN cannot stand for it.
MISSING_CODE = -0.25
# What an indicator looks for once its level has been removed. No cell has it.
RETIRED_CODE = 0.25
