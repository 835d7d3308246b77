"""Our own outputs: their names, their format and its versions, and their readers and writers."""
