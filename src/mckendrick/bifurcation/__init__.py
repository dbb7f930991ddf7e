"""How steady states and cycles change as parameters move."""
