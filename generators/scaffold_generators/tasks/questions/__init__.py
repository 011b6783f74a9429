"""`bundled:qa`: three small models that answer questions about documents together."""
