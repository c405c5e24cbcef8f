"""What each command of `Study` does. `analyse` serves every row of the table of analyses."""
