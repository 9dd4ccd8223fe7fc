"""The formats of other tools. Each is read as a table whose columns have spaam's roles."""
