"""Other tools' results, one module a tool."""
