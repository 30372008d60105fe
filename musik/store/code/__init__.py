"""The user's code in a results folder: its copies, its versions, and who may run it."""
