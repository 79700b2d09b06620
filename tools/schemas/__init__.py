"""What tools/write_schemas.py writes: every table, record and option, described once."""
