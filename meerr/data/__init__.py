"""Users' tables, as clean columns and a sampling design."""
