"""The formats of data files, each of which is read into a `Table`."""
