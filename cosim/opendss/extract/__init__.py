"""Read a compiled circuit into the arrays of the batched power flow."""
